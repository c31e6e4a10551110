import { isFiniteLane, zeros } from './lanes';

export function subtract(out: usize, left: usize, right: usize, count: usize): bool {
  let largest = zeros();
  for (let at: usize = 0; at < count << 2; at += 16) {
    const a = v128.load(left + at);
    const b = v128.load(right + at);
    const difference = v128.andnot(f32x4.sub(a, b), i32x4.eq(a, b));
    // As integers without their sign, infinity and NaN are larger than any finite value.
    largest = i32x4.max_u(largest, i32x4.shl(difference, 1));
    v128.store(out + at, difference);
  }
  return i32x4.all_true(isFiniteLane(i32x4.shr_u(largest, 1)));
}

export function scale(out: usize, values: usize, factor: f32, count: usize): void {
  const factors = f32x4.splat(factor);
  for (let at: usize = 0; at < count << 2; at += 16) {
    v128.store(out + at, f32x4.mul(v128.load(values + at), factors));
  }
}

export function addScaled(
  out: usize,
  start: usize,
  values: usize,
  factor: f32,
  count: usize,
): void {
  const factors = f32x4.splat(factor);
  for (let at: usize = 0; at < count << 2; at += 16) {
    const step = f32x4.mul(v128.load(values + at), factors);
    v128.store(out + at, f32x4.add(v128.load(start + at), step));
  }
}

export function allWithin(values: usize, low: f32, high: f32, count: usize): bool {
  const lows = f32x4.splat(low);
  const highs = f32x4.splat(high);
  let inside = i32x4.splat(-1);
  for (let at: usize = 0; at < count << 2; at += 16) {
    const value = v128.load(values + at);
    inside = v128.and(inside, v128.and(f32x4.ge(value, lows), f32x4.le(value, highs)));
  }
  return i32x4.all_true(inside);
}
