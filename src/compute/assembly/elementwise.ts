import { isFiniteLane, pinnedFloat, zeros } from './lanes';

/** Returns the difference without its sign, as an integer: infinity and NaN are then the largest. */
function subtractAt(out: usize, a: v128, b: v128): v128 {
  const difference = v128.andnot(f32x4.sub(a, b), i32x4.eq(a, b));
  v128.store(out, difference);
  return i32x4.shl(difference, 1);
}

export function subtract(out: usize, left: usize, right: usize, count: usize): bool {
  const end = out + (count << 2);
  let largest = zeros();
  for (; out + 64 <= end; out += 64, left += 64, right += 64) {
    const size0 = inline.always(subtractAt(out, v128.load(left, 0), v128.load(right, 0)));
    const size1 = inline.always(subtractAt(out + 16, v128.load(left, 16), v128.load(right, 16)));
    const size2 = inline.always(subtractAt(out + 32, v128.load(left, 32), v128.load(right, 32)));
    const size3 = inline.always(subtractAt(out + 48, v128.load(left, 48), v128.load(right, 48)));
    largest = i32x4.max_u(
      largest,
      i32x4.max_u(i32x4.max_u(size0, size1), i32x4.max_u(size2, size3)),
    );
  }
  for (; out < end; out += 16, left += 16, right += 16)
    largest = i32x4.max_u(largest, subtractAt(out, v128.load(left), v128.load(right)));
  return i32x4.all_true(isFiniteLane(i32x4.shr_u(largest, 1)));
}

export function scale(out: usize, values: usize, factor: f32, count: usize): void {
  const factors = pinnedFloat(factor);
  for (let at: usize = 0; at < count << 2; at += 16) {
    v128.store(out + at, f32x4.mul(v128.load(values + at), factors));
  }
}

/** Returns the result without its sign, as `subtractAt` does. */
function addScaledAt(out: usize, start: usize, values: usize, factors: v128): v128 {
  const result = f32x4.add(v128.load(start), f32x4.mul(v128.load(values), factors));
  v128.store(out, result);
  return i32x4.shl(result, 1);
}

export function addScaled(
  out: usize,
  start: usize,
  values: usize,
  factor: f32,
  count: usize,
): bool {
  const factors = pinnedFloat(factor);
  const end = out + (count << 2);
  let largest = zeros();
  for (; out + 64 <= end; out += 64, start += 64, values += 64) {
    const size0 = inline.always(addScaledAt(out, start, values, factors));
    const size1 = inline.always(addScaledAt(out + 16, start + 16, values + 16, factors));
    const size2 = inline.always(addScaledAt(out + 32, start + 32, values + 32, factors));
    const size3 = inline.always(addScaledAt(out + 48, start + 48, values + 48, factors));
    largest = i32x4.max_u(
      largest,
      i32x4.max_u(i32x4.max_u(size0, size1), i32x4.max_u(size2, size3)),
    );
  }
  for (; out < end; out += 16, start += 16, values += 16)
    largest = i32x4.max_u(largest, addScaledAt(out, start, values, factors));
  return i32x4.all_true(isFiniteLane(i32x4.shr_u(largest, 1)));
}

function isWithin(value: v128, lows: v128, highs: v128): v128 {
  return v128.and(f32x4.ge(value, lows), f32x4.le(value, highs));
}

export function allWithin(values: usize, low: f32, high: f32, count: usize): bool {
  const lows = pinnedFloat(low);
  const highs = pinnedFloat(high);
  const end = values + (count << 2);
  let inside = i32x4.splat(-1);
  for (; values + 64 <= end; values += 64) {
    const a = inline.always(isWithin(v128.load(values, 0), lows, highs));
    const b = inline.always(isWithin(v128.load(values, 16), lows, highs));
    const c = inline.always(isWithin(v128.load(values, 32), lows, highs));
    const d = inline.always(isWithin(v128.load(values, 48), lows, highs));
    inside = v128.and(inside, v128.and(v128.and(a, b), v128.and(c, d)));
  }
  for (; values < end; values += 16)
    inside = v128.and(inside, isWithin(v128.load(values), lows, highs));
  return i32x4.all_true(inside);
}
