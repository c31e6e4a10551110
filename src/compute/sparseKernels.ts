// The types of the kernels in assembly/random.ts, softmax.ts and sparsify.ts.
import { kernels, type Pointer, type RowSpan } from './kernels';

/** Elements whose lots are drawn together. */
export const LOT_BLOCK = 256;

/** Chooses a stream of random numbers. */
export type Key = [number, number];

interface SparseKernels {
  /** Writes a uint32 hash of the key and each counter from `first` on. */
  drawWords(out: Pointer, first: number, count: number, ...key: Key): void;
  /** A uint16 lot for each element of these blocks. */
  drawLots(out: Pointer, firstBlock: number, blocks: number, ...key: Key): void;
  /** Multiplies by `factor` the values whose lot is below `limit`, and zeroes the rest. At most a chunk. */
  keepAtRandom(
    values: Pointer,
    firstBlock: number,
    ...rest: [...Key, limit: number, factor: number, count: number]
  ): void;
  /** Adds to float64 `totals` the sums of magnitudes before and after that, without doing it. */
  measureAtRandom(
    totals: Pointer,
    values: Pointer,
    firstBlock: number,
    ...rest: [...Key, limit: number, count: number]
  ): void;
  /** Keeps by given lots, with a limit that depends on whether a value's magnitude beats its rival. */
  keepDrawnByDuel(
    values: Pointer,
    rivals: Pointer,
    lots: Pointer,
    loserLimit: number,
    winnerLimit: number,
    factor: number,
    count: number,
  ): void;
  /** A rival is the bits of a magnitude, less 1 if it comes earlier and so loses a tie. */
  toRivals(out: Pointer, values: Pointer, earlier: boolean, count: number): void;
  /**
   * `slabs` holds whole matrices of `size` rows, at most 65,536, and `inner` columns. Each element
   * from `offset` on gets as its rival the other one of its column that its uint32 draw picks.
   */
  pickRivals(
    out: Pointer,
    draws: Pointer,
    slabs: Pointer,
    offset: number,
    size: number,
    inner: number,
    count: number,
  ): void;

  /** These three need no padding. */
  largestValue(values: Pointer, count: number): number;
  /** The sum of exp(value - shift). */
  sumExponentials(values: Pointer, shift: number, count: number): number;
  /** The sum of p log(p / q) + q - p, where p and q are exp(value - shift) + floor. */
  softmaxDivergence(
    left: Pointer,
    leftShift: number,
    right: Pointer,
    rightShift: number,
    floor: number,
    count: number,
  ): number;

  sumMagnitudes(values: Pointer, count: number): number;
  countNonZero(values: Pointer, count: number): number;
  /**
   * Multiplies by `factor` the values above the low cut and not above the high one, and zeroes the
   * rest. A magnitude equal to a cut is above it from the index where its ties end.
   */
  keepBand(
    values: Pointer,
    lowBits: number,
    lowTieEnd: number,
    highBits: number,
    highTieEnd: number,
    factor: number,
    count: number,
  ): void;
  keepWhereAtLeast(values: Pointer, scores: Pointer, least: number, count: number): void;
  /** The population variance of the rows at each index. */
  varianceAcross(out: Pointer, ...rest: [...RowSpan, count: number]): void;
  /** The weighted mean of the values with the sign of the unweighted total (plus at 0). */
  meanOfElected(
    out: Pointer,
    ...rest: [...RowSpan, weights: Pointer, leastDivisor: number, count: number]
  ): void;
  /** Zeroes magnitudes up to the threshold, and writes how many rows are left at each index. */
  keepActive(counts: Pointer, ...rest: [...RowSpan, threshold: number, count: number]): void;
  /** Adds to float64 `totals` how many non-zero values have a count above 1, and of 1. */
  countOverlap(totals: Pointer, values: Pointer, counts: Pointer, count: number): void;
  /** Divides values by their count where that is above 1, and multiplies the rest by `boost`. */
  shareOverlap(values: Pointer, counts: Pointer, boost: number, count: number): void;
  /** Multiplies each value by min(1, limit / max(magnitude, leastSize)). */
  limitSteps(values: Pointer, limit: number, leastSize: number, count: number): void;
  /** Each magnitude times its row's factor. Of the first row there are `firstRun` values. */
  weighMagnitudesByRow(
    out: Pointer,
    values: Pointer,
    factors: Pointer,
    firstRun: number,
    columns: number,
    count: number,
  ): void;
}

export const sparseKernels = kernels as unknown as SparseKernels;
