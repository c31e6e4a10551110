import type { TrueObject } from '../types';

export interface Size {
  width: number;
  height: number;
}

/** Rows of 8-bit pixels, top to bottom. */
export interface Picture extends Size {
  /** Bytes per pixel: grey, grey and alpha, RGB, or RGB and alpha. Alpha is never looked at. */
  stride: number;
  data: Uint8Array;
}

export interface Region extends Size {
  left: number;
  top: number;
}

/** Pictures that are read only when they are asked for. */
export interface PictureSet {
  files: string[];
  size: number;
  labels?: Int32Array;
  objects?: TrueObject[][];
  /** Where the data names the classes and the model does not. */
  classNames?: string[];
  describe(index: number): string;
  read(index: number): Picture | Promise<Picture>;
}
