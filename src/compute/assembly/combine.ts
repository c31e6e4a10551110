import { zeros } from './lanes';

export function sumElected(
  out: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  weights: usize,
  normalize: bool,
  count: usize,
): void {
  const one = f32x4.splat(1);
  for (let at: usize = 0; at < count << 2; at += 16) {
    let total = zeros();
    let plus = zeros();
    let minus = zeros();
    let plusWeight = zeros();
    let minusWeight = zeros();
    for (let row: usize = 0; row < rowCount; row++) {
      const value = v128.load(rows + row * stride + at);
      const weight = v128.load32_splat(weights + (row << 2));
      const positive = f32x4.gt(value, zeros());
      const negative = f32x4.lt(value, zeros());
      total = f32x4.add(total, value);
      plus = f32x4.add(plus, v128.and(value, positive));
      minus = f32x4.add(minus, v128.and(value, negative));
      plusWeight = f32x4.add(plusWeight, v128.and(weight, positive));
      minusWeight = f32x4.add(minusWeight, v128.and(weight, negative));
    }
    const plusElected = f32x4.ge(total, zeros());
    let elected = v128.bitselect(plus, minus, plusElected);
    if (normalize) {
      const divisor = v128.bitselect(plusWeight, minusWeight, plusElected);
      elected = f32x4.div(elected, v128.bitselect(one, divisor, f32x4.eq(divisor, zeros())));
    }
    v128.store(out + at, elected);
  }
}

export function importanceMean(
  out: usize,
  rows: usize,
  importances: usize,
  stride: usize,
  rowCount: usize,
  weights: usize,
  count: usize,
): void {
  for (let at: usize = 0; at < count << 2; at += 16) {
    let largest = zeros();
    for (let row: usize = 0; row < rowCount; row++) {
      const weight = v128.load32_splat(weights + (row << 2));
      const importance = v128.load(importances + row * stride + at);
      largest = f32x4.pmax(largest, v128.and(importance, f32x4.gt(weight, zeros())));
    }
    const noneMatters = f32x4.eq(largest, zeros());
    const first = v128.load(rows + at);
    let sum = zeros();
    let total = zeros();
    for (let row: usize = 0; row < rowCount; row++) {
      // Relative to the largest, so that tiny Fisher values do not underflow in the product.
      const relative = f32x4.div(
        f32x4.pmin(v128.load(importances + row * stride + at), largest),
        largest,
      );
      const importance = v128.bitselect(f32x4.splat(1), relative, noneMatters);
      const weight = f32x4.mul(importance, v128.load32_splat(weights + (row << 2)));
      // Measured from the first row, so that equal values come through exactly.
      const offset = f32x4.sub(v128.load(rows + row * stride + at), first);
      sum = f32x4.add(sum, f32x4.mul(weight, offset));
      total = f32x4.add(total, weight);
    }
    v128.store(out + at, f32x4.add(first, f32x4.div(sum, total)));
  }
}
