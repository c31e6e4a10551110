// Small helpers over the four lanes of a vector.

export function zeros(): v128 {
  return f32x4.splat(0);
}

const PIN = memory.data(16, 16);

/** V8 rebuilds a constant or a splat on every turn of a loop, but keeps what it loaded in a register. */
export function pinned(values: v128): v128 {
  v128.store(PIN, values);
  return v128.load(PIN);
}

export function pinnedInteger(value: i32): v128 {
  return inline.always(pinned(i32x4.splat(value)));
}

export function pinnedFloat(value: f32): v128 {
  return inline.always(pinned(f32x4.splat(value)));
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
