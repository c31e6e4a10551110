import binary from 'weightsmith:kernels';

/** A byte offset into the kernels' memory. Vectors hold float32 unless a kernel says otherwise. */
export type Pointer = number;

/** Where in a tensor's cycle of channels a run of values starts. */
export type ChannelCursor = [channels: number, inner: number, channel: number, offset: number];

/** Rows of equal length: the first, the bytes from one to the next, and how many there are. */
export type RowSpan = [first: Pointer, stride: number, rowCount: number];

/** A matrix with a row per channel, and how many of a row's elements share a scale. */
export type Groups = [rows: number, columns: number, groupSize: number];

/** WebAssembly returns 0 or 1 for a boolean. */
type Flag = 0 | 1;

interface Kernels {
  memory: { buffer: ArrayBuffer; grow(pages: number): number };

  decodeBf16(out: Pointer, source: Pointer, count: number): void;
  /** Decodes and subtracts at once. Returns false if a result may not be finite. */
  subtractFromBf16(out: Pointer, source: Pointer, right: Pointer, count: number): Flag;
  decodeF16(out: Pointer, source: Pointer, count: number): void;
  /** Looks up codes of at most 8 bits, packed lowest bits first. */
  decodeTable(
    out: Pointer,
    source: Pointer,
    count: number,
    bits: number,
    firstBit: number,
    table: Pointer,
  ): void;
  /**
   * Subtracts from the weights, or multiplies them by, a value for each `size` columns. A row's
   * values start at its uint32 in `firsts`, and its first block lacks `skipped` columns.
   */
  applyBlocks(
    weights: Pointer,
    values: Pointer,
    firsts: Pointer,
    rows: number,
    columns: number,
    size: number,
    skipped: number,
    subtract: boolean,
  ): void;
  encodeBf16(out: Pointer, values: Pointer, count: number): void;
  /** Returns whether a finite value was too large. */
  encodeF16(out: Pointer, values: Pointer, count: number): Flag;

  /** Whether a stored float has all of its exponent's bits set. `exponent` marks them in a 32-bit word. */
  hasNonFinite(stored: Pointer, bytes: number, exponent: number): Flag;

  /** Equal bits give 0, even for infinity and NaN. Returns whether every result is finite. */
  subtract(out: Pointer, left: Pointer, right: Pointer, count: number): Flag;
  scale(out: Pointer, values: Pointer, factor: number, count: number): void;
  /** out = start + factor * values. Returns whether every result is finite. */
  addScaled(out: Pointer, start: Pointer, values: Pointer, factor: number, count: number): Flag;
  allWithin(values: Pointer, low: number, high: number, count: number): Flag;

  /** Among the values whose masked bits equal `prefix`, counts each digit into uint32 `counts`. */
  countDigits(
    counts: Pointer,
    values: Pointer,
    count: number,
    prefix: number,
    prefixMask: number,
    shift: number,
    digitMask: number,
  ): void;
  /**
   * Counts finite magnitudes into 65,536 uint32 bins, in order: bin 2n for those that are exactly
   * the bfloat16 with code n, and bin 2n + 1 for those between it and the next.
   */
  countLeadingDigits(counts: Pointer, values: Pointer, count: number): void;
  /** A bin above which all are empty. */
  highestCounted(counts: Pointer, bins: number): number;
  /** Zeroes magnitudes below the cut, and those equal to it from index `tiesBefore` on. */
  trim(values: Pointer, count: number, cutBits: number, tiesBefore: number): void;

  /** Sums the rows, each times its factor. */
  sumRows(out: Pointer, ...rest: [...RowSpan, factors: Pointer, count: number]): void;
  /** The first row, plus each other's distance from it times its share. */
  meanOfRows(out: Pointer, ...rest: [...RowSpan, shares: Pointer, count: number]): void;
  /** Sums the values with the sign of the total (plus at 0), optionally over their rows' weights. */
  sumElected(
    out: Pointer,
    ...rest: [...RowSpan, weights: Pointer, normalize: boolean, count: number]
  ): void;
  /** The mean under importance times row weight; under the row weights where no row matters. */
  importanceMean(
    out: Pointer,
    rows: Pointer,
    importances: Pointer,
    stride: number,
    rowCount: number,
    weights: Pointer,
    count: number,
  ): void;
  /**
   * Zeroes the outvoted values, keeps the `keep` largest (with 0, those at or above their mean) and
   * takes their median under `importances`. `scratch` needs 32 bytes per row.
   */
  electedMedian(
    out: Pointer,
    rows: Pointer,
    importances: Pointer,
    stride: number,
    rowCount: number,
    keep: number,
    scratch: Pointer,
    count: number,
  ): void;

  /** Writes 1 where the rows hold both signs, else 0. */
  markConflicts(out: Pointer, ...rest: [...RowSpan, count: number]): void;
  /**
   * Where the result is not 0, a win goes to the first row that is nearest to it, or else furthest
   * in its direction. Adds to four uint32 `wins` per row. Returns how often the rows hold both signs.
   */
  countVotes(
    wins: Pointer,
    ...rest: [...RowSpan, results: Pointer, nearest: boolean, count: number]
  ): number;
  /** Adds the counts of equal and of opposite signs to float64 `totals`. Zero has no sign. */
  countSigns(totals: Pointer, left: Pointer, right: Pointer, count: number): void;

  dot(left: Pointer, right: Pointer, count: number): number;
  largestMagnitude(values: Pointer, count: number): number;
  /**
   * Adds the count of finite values, the sum and sum of squares of their distance from
   * `origin`, and the count of zeros, to float64 `totals`. Turns infinities into NaN.
   */
  finiteMoments(totals: Pointer, values: Pointer, origin: number, count: number): void;
  /** The squared error of rounding each value to a grid with `levels` steps up to its limit. */
  roundingError(values: Pointer, limits: Pointer, levels: number, count: number): number;

  widenRanges(
    lows: Pointer,
    highs: Pointer,
    values: Pointer,
    count: number,
    ...cursor: ChannelCursor
  ): void;
  /** Gives each element the value of its channel. */
  spreadChannels(out: Pointer, perChannel: Pointer, count: number, ...cursor: ChannelCursor): void;
  /** Puts each value's bin in the low bits of `out`. Non-finite values go to bin `bins`. */
  binValues(
    out: Pointer,
    values: Pointer,
    low: number,
    high: number,
    bins: number,
    count: number,
  ): void;
  /** Folds part of a row of `columns` values into cells, by sum or by largest magnitude. */
  poolRow(
    cells: Pointer,
    cellCount: number,
    values: Pointer,
    count: number,
    firstColumn: number,
    columns: number,
    sum: boolean,
  ): void;

  groupRanges(lows: Pointer, highs: Pointer, values: Pointer, ...groups: Groups): void;
  /**
   * Scales and uint8 zero points whose grids hold 0 and span `share` of each range. A scale is a
   * multiple of `smallest` whose last `droppedBits` are zero, as a narrower float type needs.
   */
  fitScales(
    scales: Pointer,
    zeros: Pointer,
    lows: Pointer,
    highs: Pointer,
    count: number,
    bits: number,
    symmetric: boolean,
    share: number,
    droppedBits: number,
    smallest: number,
  ): void;
  /**
   * Writes uint8 codes and each group's squared error as float64, and adds the squared error and
   * the sum of squared values to float64 `totals`.
   */
  roundGroups(
    codes: Pointer,
    errors: Pointer,
    totals: Pointer,
    values: Pointer,
    scales: Pointer,
    zeros: Pointer,
    ...rest: [...Groups, bits: number]
  ): void;
  restoreGroups(
    out: Pointer,
    codes: Pointer,
    scales: Pointer,
    zeros: Pointer,
    ...groups: Groups
  ): void;
  /**
   * Rounds each row from left to right, every value plus its shift, and with its own scale and zero
   * point. A value is replaced by its error, which times its row of the strictly upper triangular
   * `feedback` is added to the shifts.
   */
  roundWithFeedback(
    codes: Pointer,
    values: Pointer,
    shifts: Pointer,
    scales: Pointer,
    zeros: Pointer,
    feedback: Pointer,
    rows: number,
    columns: number,
    bits: number,
  ): void;
  /** The rows of `out` are `outColumns` cells apart. */
  transpose(
    out: Pointer,
    outColumns: number,
    cells: Pointer,
    rows: number,
    columns: number,
    cellBytes: number,
  ): void;
  /** Packs the low `bits` of each code plus `shift`, lowest bits first, and pads rows with zeros. */
  packRows(
    out: Pointer,
    rowBytes: number,
    codes: Pointer,
    rows: number,
    columns: number,
    bits: number,
    shift: number,
  ): void;
}

/** This thread's own instance: threads share no memory, so they need no locks. */
export const kernels = new WebAssembly.Instance(
  new WebAssembly.Module(Buffer.from(binary, 'base64')),
).exports as Kernels;
