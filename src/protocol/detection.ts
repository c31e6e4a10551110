// What a detector found, as reports hold it.

/** Left, top, width and height, as shares of the image. */
export type Box = [number, number, number, number];

export interface DrawnBox {
  box: Box;
  label: string;
  /** Absent for an annotation. */
  score?: number;
}

/** A small copy of an image, with its pixels as in an `ImagesChart`. */
export interface Scene {
  name: string;
  width: number;
  height: number;
  channels: number;
  pixels: string;
  truth?: DrawnBox[];
  /** The reference's, and the model's. */
  before?: DrawnBox[];
  after: DrawnBox[];
}

export interface DetectionDetail {
  /** The result's average precision at an overlap of 0.5. */
  ap50: number;
  /** The images whose boxes differ most. */
  scenes: Scene[];
}
