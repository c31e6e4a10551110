// Small helpers over the four lanes of a vector.

export function zeros(): v128 {
  return f32x4.splat(0);
}

export function signBits(values: v128): v128 {
  return v128.and(values, i32x4.splat(i32.MIN_VALUE));
}

export function isFiniteLane(values: v128): v128 {
  return f32x4.lt(f32x4.abs(values), f32x4.splat(Infinity));
}

export function lowPair(values: v128): v128 {
  return f64x2.promote_low_f32x4(values);
}

export function highPair(values: v128): v128 {
  return f64x2.promote_low_f32x4(i64x2.shuffle(values, values, 1, 1));
}

export function sumOfPair(pair: v128): f64 {
  return f64x2.extract_lane(pair, 0) + f64x2.extract_lane(pair, 1);
}

export function sumOfCounts(counts: v128): i32 {
  const pairs = i32x4.add(counts, i64x2.shuffle(counts, counts, 1, 0));
  return i32x4.extract_lane(pairs, 0) + i32x4.extract_lane(pairs, 1);
}

/** A true lane is -1, so subtracting a mask counts it. */
export function countTrue(counts: v128, mask: v128): v128 {
  return i32x4.sub(counts, mask);
}

/** Adds to the float64 at `index` of an array. */
export function accumulate(totals: usize, index: usize, amount: f64): void {
  store<f64>(totals + (index << 3), load<f64>(totals + (index << 3)) + amount);
}
