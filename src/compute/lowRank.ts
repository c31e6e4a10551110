import { kernels, type Pointer } from './kernels';

/** Matrices are float32 with no gaps between their rows, and steps count elements. */
interface LowRankKernels {
  /**
   * out += factor * left * right. Each element is summed in the order of the rank, so it does not
   * depend on which part of the product is asked for.
   */
  addLowRank(
    out: Pointer,
    rows: number,
    columns: number,
    left: Pointer,
    leftRowStep: number,
    leftRankStep: number,
    right: Pointer,
    rightRankStep: number,
    rank: number,
    factor: number,
  ): void;
  /** Scales each row to the Euclidean length that is given for it. */
  setRowLengths(values: Pointer, rows: number, columns: number, lengths: Pointer): void;
}

export const lowRankKernels = kernels as typeof kernels & LowRankKernels;
