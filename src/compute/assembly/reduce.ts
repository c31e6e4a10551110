// Sums are kept in float64: float32 would lose a billion small terms, and overflow on large ones.
import {
  accumulate,
  countTrue,
  highPair,
  isFiniteLane,
  lowPair,
  sumOfCounts,
  sumOfPair,
  zeros,
} from './lanes';

function productPairs(a: v128, b: v128): v128 {
  return f64x2.add(f64x2.mul(lowPair(a), lowPair(b)), f64x2.mul(highPair(a), highPair(b)));
}

export function dot(left: usize, right: usize, count: usize): f64 {
  let sum = zeros();
  for (let at: usize = 0; at < count << 2; at += 16) {
    sum = f64x2.add(sum, productPairs(v128.load(left + at), v128.load(right + at)));
  }
  return sumOfPair(sum);
}

export function largestMagnitude(values: usize, count: usize): f32 {
  let largest = zeros();
  for (let at: usize = 0; at < count << 2; at += 16) {
    largest = f32x4.pmax(largest, f32x4.abs(v128.load(values + at)));
  }
  largest = f32x4.pmax(largest, i64x2.shuffle(largest, largest, 1, 0));
  return max(f32x4.extract_lane(largest, 0), f32x4.extract_lane(largest, 1));
}

export function finiteMoments(totals: usize, values: usize, origin: f32, count: usize): void {
  const origins = f32x4.splat(origin);
  const wideOrigins = f64x2.splat(origin);
  let finiteCount = zeros();
  let zeroCount = zeros();
  let sum = zeros();
  let squares = zeros();
  for (let at: usize = 0; at < count << 2; at += 16) {
    let value = v128.load(values + at);
    const finite = isFiniteLane(value);
    zeroCount = countTrue(zeroCount, f32x4.eq(value, zeros()));
    if (!i32x4.all_true(finite)) {
      v128.store(values + at, v128.bitselect(value, f32x4.splat(NaN), finite));
      value = v128.bitselect(value, origins, finite);
    }
    const low = f64x2.sub(lowPair(value), wideOrigins);
    const high = f64x2.sub(highPair(value), wideOrigins);
    finiteCount = countTrue(finiteCount, finite);
    sum = f64x2.add(sum, f64x2.add(low, high));
    squares = f64x2.add(squares, f64x2.add(f64x2.mul(low, low), f64x2.mul(high, high)));
  }
  accumulate(totals, 0, sumOfCounts(finiteCount));
  accumulate(totals, 1, sumOfPair(sum));
  accumulate(totals, 2, sumOfPair(squares));
  accumulate(totals, 3, sumOfCounts(zeroCount));
}

export function roundingError(values: usize, limits: usize, levels: f32, count: usize): f64 {
  const top = f32x4.splat(levels);
  let sum = zeros();
  for (let at: usize = 0; at < count << 2; at += 16) {
    const value = v128.load(values + at);
    const step = f32x4.div(v128.load(limits + at), top);
    const error = f32x4.sub(value, f32x4.mul(f32x4.nearest(f32x4.div(value, step)), step));
    // An all-zero channel divides 0 by 0, and has no error.
    const counted = v128.and(error, isFiniteLane(error));
    sum = f64x2.add(sum, productPairs(counted, counted));
  }
  return sumOfPair(sum);
}
