// Kernels of the merges that keep a part of each change. `../sparseKernels.ts` documents them.
import {
  accumulate,
  countTrue,
  highPair,
  lowPair,
  pinned,
  pinnedFloat,
  pinnedInteger,
  sumOfCounts,
  sumOfPair,
  zeros,
} from './lanes';

function magnitudePair(at: usize, mask: v128): v128 {
  return f32x4.add(v128.and(v128.load(at), mask), v128.and(v128.load(at, 16), mask));
}

export function sumMagnitudes(values: usize, count: usize): f64 {
  const end = values + (count << 2);
  const mask = pinnedInteger(i32.MAX_VALUE);
  let total = zeros();
  for (let at = values; at < end;) {
    // Float32 is exact enough for a short block.
    let block = zeros();
    for (const stop = min(end, at + 1024); at < stop; at += 64)
      block = f32x4.add(
        block,
        f32x4.add(
          inline.always(magnitudePair(at, mask)),
          inline.always(magnitudePair(at + 32, mask)),
        ),
      );
    total = f64x2.add(total, f64x2.add(lowPair(block), highPair(block)));
  }
  return sumOfPair(total);
}

export function countNonZero(values: usize, count: usize): i32 {
  let found = zeros();
  for (let at = values; at < values + (count << 2); at += 16)
    found = countTrue(found, f32x4.ne(v128.load(at), zeros()));
  return sumOfCounts(found);
}

export function keepBand(
  values: usize,
  lowBits: i32,
  lowTieEnd: i32,
  highBits: i32,
  highTieEnd: i32,
  factor: f32,
  count: usize,
): void {
  const low = pinnedInteger(lowBits);
  const high = pinnedInteger(highBits);
  const lowEnd = pinnedInteger(lowTieEnd - 1);
  const highEnd = pinnedInteger(highTieEnd - 1);
  const factors = pinnedFloat(factor);
  const four = pinnedInteger(4);
  let indices = i32x4(0, 1, 2, 3);
  for (let at = values; at < values + (count << 2); at += 16) {
    const value = v128.load(at);
    const size = f32x4.abs(value);
    // Past the end of its ties, a cut is one lower.
    const aboveLow = i32x4.gt_s(size, i32x4.add(low, i32x4.gt_s(indices, lowEnd)));
    const aboveHigh = i32x4.gt_s(size, i32x4.add(high, i32x4.gt_s(indices, highEnd)));
    v128.store(at, f32x4.mul(v128.and(value, v128.andnot(aboveLow, aboveHigh)), factors));
    indices = i32x4.add(indices, four);
  }
}

export function keepWhereAtLeast(values: usize, scores: usize, least: f32, count: usize): void {
  const limits = pinnedFloat(least);
  for (let at: usize = 0; at < count << 2; at += 16) {
    const kept = f32x4.ge(v128.load(scores + at), limits);
    v128.store(values + at, v128.and(v128.load(values + at), kept));
  }
}

export function varianceAcross(
  out: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  count: usize,
): void {
  const rowsEnd = rows + rowCount * stride;
  const size = pinned(f64x2.splat(<f64>rowCount));
  const share = pinned(f64x2.splat(1 / <f64>(rowCount * rowCount)));
  const largest = pinned(f64x2.splat(f32.MAX_VALUE));
  for (let at: usize = 0; at < count << 2; at += 8) {
    // Measured from the first row, so that equal values give exactly 0.
    const first = lowPair(v128.load64_zero(rows + at));
    let sum = zeros();
    let squares = zeros();
    for (let row = rows + stride; row < rowsEnd; row += stride) {
      const offset = f64x2.sub(lowPair(v128.load64_zero(row + at)), first);
      sum = f64x2.add(sum, offset);
      squares = f64x2.add(squares, f64x2.mul(offset, offset));
    }
    const variance = f64x2.mul(f64x2.sub(f64x2.mul(squares, size), f64x2.mul(sum, sum)), share);
    v128.store64_lane(out + at, f32x4.demote_f64x2_zero(f64x2.pmin(variance, largest)), 0);
  }
}

export function meanOfElected(
  out: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  weights: usize,
  leastDivisor: f32,
  count: usize,
): void {
  const least = pinnedFloat(leastDivisor);
  for (let at: usize = 0; at < count << 2; at += 16) {
    let total = zeros();
    for (let row: usize = 0; row < rowCount; row++)
      total = f32x4.add(total, v128.load(rows + row * stride + at));
    const flip = i32x4.shl(f32x4.lt(total, zeros()), 31);
    let sum = zeros();
    let divisor = zeros();
    for (let row: usize = 0; row < rowCount; row++) {
      const value = v128.load(rows + row * stride + at);
      const agrees = f32x4.gt(v128.xor(value, flip), zeros());
      const weight = v128.and(v128.load32_splat(weights + (row << 2)), agrees);
      sum = f32x4.add(sum, f32x4.mul(value, weight));
      divisor = f32x4.add(divisor, weight);
    }
    v128.store(out + at, f32x4.div(sum, f32x4.pmax(divisor, least)));
  }
}

export function keepActive(
  counts: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  threshold: f32,
  count: usize,
): void {
  const rowsEnd = rows + rowCount * stride;
  const limits = pinnedFloat(threshold);
  for (let at: usize = 0; at < count << 2; at += 16) {
    let active = zeros();
    for (let row = rows; row < rowsEnd; row += stride) {
      const value = v128.load(row + at);
      const kept = f32x4.gt(f32x4.abs(value), limits);
      v128.store(row + at, v128.and(value, kept));
      active = countTrue(active, kept);
    }
    v128.store(counts + at, f32x4.convert_i32x4_s(active));
  }
}

export function countOverlap(totals: usize, values: usize, counts: usize, count: usize): void {
  const one = pinnedFloat(1);
  let shared = zeros();
  let unique = zeros();
  for (let at: usize = 0; at < count << 2; at += 16) {
    const active = f32x4.ne(v128.load(values + at), zeros());
    const alone = f32x4.eq(v128.load(counts + at), one);
    shared = countTrue(shared, v128.andnot(active, alone));
    unique = countTrue(unique, v128.and(active, alone));
  }
  accumulate(totals, 0, sumOfCounts(shared));
  accumulate(totals, 1, sumOfCounts(unique));
}

export function shareOverlap(values: usize, counts: usize, boost: f32, count: usize): void {
  const one = pinnedFloat(1);
  const boosts = pinnedFloat(boost);
  for (let at: usize = 0; at < count << 2; at += 16) {
    const value = v128.load(values + at);
    const active = v128.load(counts + at);
    const shared = f32x4.gt(active, one);
    v128.store(
      values + at,
      v128.bitselect(f32x4.div(value, active), f32x4.mul(value, boosts), shared),
    );
  }
}

export function limitSteps(values: usize, limit: f32, leastSize: f32, count: usize): void {
  const limits = pinnedFloat(limit);
  const least = pinnedFloat(leastSize);
  const one = pinnedFloat(1);
  for (let at = values; at < values + (count << 2); at += 16) {
    const value = v128.load(at);
    const share = f32x4.div(limits, f32x4.pmax(f32x4.abs(value), least));
    v128.store(at, f32x4.mul(value, f32x4.pmin(share, one)));
  }
}

export function weighMagnitudesByRow(
  out: usize,
  values: usize,
  factors: usize,
  firstRun: usize,
  columns: usize,
  count: usize,
): void {
  for (let run = firstRun; count > 0; factors += 4, run = min(count, columns)) {
    const factor = v128.load32_splat(factors);
    for (let at: usize = 0; at < run << 2; at += 16)
      v128.store(out + at, f32x4.mul(f32x4.abs(v128.load(values + at)), factor));
    out += run << 2;
    values += run << 2;
    count -= run;
  }
}
