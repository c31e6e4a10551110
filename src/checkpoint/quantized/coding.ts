// How stored codes turn into weights: (code - zero) * scale. Plain data, so it can go to a thread.
import type { TensorSource } from '../types';

/** Unsigned fields, lowest bits first, in a tensor whose dtype is only their container. */
export interface Packing {
  bits: number;
  /** Taken from every field. */
  offset: number;
  /** What each field stands for, if not for itself. */
  levels?: number[];
  /** From one row to the next, padding included. Absent where 32-bit words run down the columns. */
  rowBits?: number;
}

/** `Stored` is a tensor while a file is being opened, and its source when it is read. */
export interface Plane<Stored = TensorSource> {
  stored: Stored;
  packing?: Packing;
}

/** A value for each block of codes. Per tensor, channel or group are all cases of it. */
export interface BlockPlane<Stored = TensorSource> extends Plane<Stored> {
  /** A block's extent along each axis. The last block of an axis may be shorter. */
  block: number[];
  /** Says which block each column belongs to, where the groups were reordered. */
  groups?: Stored;
}

export interface Coding<Stored = TensorSource> {
  /** Of the unpacked codes, in the order they are stored. */
  shape: number[];
  codes: Plane<Stored>;
  zero?: BlockPlane<Stored>;
  /** Two for a bias that takes the product of its layer's scales. */
  scales: BlockPlane<Stored>[];
  /** The weights are the transposition of that matrix. */
  transposed: boolean;
}

export function blockCounts(shape: number[], block: number[]): number[] {
  return shape.map((size, axis) => Math.ceil(size / Math.max(1, block[axis])));
}
