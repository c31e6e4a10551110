import { pinnedFloat, zeros } from './lanes';

// A loop over a few rows costs as much as its work, so these take four vectors through it at once.

export function sumRows(
  out: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  factors: usize,
  count: usize,
): void {
  for (const end = out + (count << 2); out < end; out += 64, rows += 64) {
    let factor = v128.load32_splat(factors);
    let sum0 = f32x4.mul(v128.load(rows, 0), factor);
    let sum1 = f32x4.mul(v128.load(rows, 16), factor);
    let sum2 = f32x4.mul(v128.load(rows, 32), factor);
    let sum3 = f32x4.mul(v128.load(rows, 48), factor);
    for (let row: usize = 1, at = rows + stride; row < rowCount; row++, at += stride) {
      factor = v128.load32_splat(factors + (row << 2));
      sum0 = f32x4.add(sum0, f32x4.mul(v128.load(at, 0), factor));
      sum1 = f32x4.add(sum1, f32x4.mul(v128.load(at, 16), factor));
      sum2 = f32x4.add(sum2, f32x4.mul(v128.load(at, 32), factor));
      sum3 = f32x4.add(sum3, f32x4.mul(v128.load(at, 48), factor));
    }
    v128.store(out, sum0, 0);
    v128.store(out, sum1, 16);
    v128.store(out, sum2, 32);
    v128.store(out, sum3, 48);
  }
}

export function meanOfRows(
  out: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  shares: usize,
  count: usize,
): void {
  for (const end = out + (count << 2); out < end; out += 64, rows += 64) {
    const first0 = v128.load(rows, 0);
    const first1 = v128.load(rows, 16);
    const first2 = v128.load(rows, 32);
    const first3 = v128.load(rows, 48);
    let sum0 = first0;
    let sum1 = first1;
    let sum2 = first2;
    let sum3 = first3;
    for (let row: usize = 1, at = rows + stride; row < rowCount; row++, at += stride) {
      const share = v128.load32_splat(shares + (row << 2));
      sum0 = f32x4.add(sum0, f32x4.mul(f32x4.sub(v128.load(at, 0), first0), share));
      sum1 = f32x4.add(sum1, f32x4.mul(f32x4.sub(v128.load(at, 16), first1), share));
      sum2 = f32x4.add(sum2, f32x4.mul(f32x4.sub(v128.load(at, 32), first2), share));
      sum3 = f32x4.add(sum3, f32x4.mul(f32x4.sub(v128.load(at, 48), first3), share));
    }
    v128.store(out, sum0, 0);
    v128.store(out, sum1, 16);
    v128.store(out, sum2, 32);
    v128.store(out, sum3, 48);
  }
}

/** The sign bit where minus is elected. */
function electedSign(total: v128, zero: v128): v128 {
  return i32x4.shl(f32x4.lt(total, zero), 31);
}

function agrees(value: v128, sign: v128, zero: v128): v128 {
  return i32x4.gt_s(v128.xor(value, sign), zero);
}

function ifAgreeing(value: v128, sign: v128, zero: v128): v128 {
  return v128.and(value, inline.always(agrees(value, sign, zero)));
}

function divideUnlessZero(sum: v128, divisor: v128, zero: v128, one: v128): v128 {
  return f32x4.div(sum, f32x4.add(divisor, v128.and(f32x4.eq(divisor, zero), one)));
}

export function sumElected(
  out: usize,
  rows: usize,
  stride: usize,
  rowCount: usize,
  weights: usize,
  normalize: bool,
  count: usize,
): void {
  const zero = pinnedFloat(0);
  const one = pinnedFloat(1);
  for (const end = out + (count << 2); out < end; out += 64, rows += 64) {
    const rowsEnd = rows + rowCount * stride;
    let sum0 = v128.load(rows, 0);
    let sum1 = v128.load(rows, 16);
    let sum2 = v128.load(rows, 32);
    let sum3 = v128.load(rows, 48);
    for (let at = rows + stride; at < rowsEnd; at += stride) {
      sum0 = f32x4.add(sum0, v128.load(at, 0));
      sum1 = f32x4.add(sum1, v128.load(at, 16));
      sum2 = f32x4.add(sum2, v128.load(at, 32));
      sum3 = f32x4.add(sum3, v128.load(at, 48));
    }
    const sign0 = inline.always(electedSign(sum0, zero));
    const sign1 = inline.always(electedSign(sum1, zero));
    const sign2 = inline.always(electedSign(sum2, zero));
    const sign3 = inline.always(electedSign(sum3, zero));
    sum0 = sum1 = sum2 = sum3 = zero;
    for (let at = rows; at < rowsEnd; at += stride) {
      sum0 = f32x4.add(sum0, inline.always(ifAgreeing(v128.load(at, 0), sign0, zero)));
      sum1 = f32x4.add(sum1, inline.always(ifAgreeing(v128.load(at, 16), sign1, zero)));
      sum2 = f32x4.add(sum2, inline.always(ifAgreeing(v128.load(at, 32), sign2, zero)));
      sum3 = f32x4.add(sum3, inline.always(ifAgreeing(v128.load(at, 48), sign3, zero)));
    }
    v128.store(out, sum0, 0);
    v128.store(out, sum1, 16);
    v128.store(out, sum2, 32);
    v128.store(out, sum3, 48);
    if (!normalize) continue;
    sum0 = sum1 = sum2 = sum3 = zero;
    for (let at = rows, next = weights; at < rowsEnd; at += stride, next += 4) {
      const weight = v128.load32_splat(next);
      sum0 = f32x4.add(
        sum0,
        v128.and(weight, inline.always(agrees(v128.load(at, 0), sign0, zero))),
      );
      sum1 = f32x4.add(
        sum1,
        v128.and(weight, inline.always(agrees(v128.load(at, 16), sign1, zero))),
      );
      sum2 = f32x4.add(
        sum2,
        v128.and(weight, inline.always(agrees(v128.load(at, 32), sign2, zero))),
      );
      sum3 = f32x4.add(
        sum3,
        v128.and(weight, inline.always(agrees(v128.load(at, 48), sign3, zero))),
      );
    }
    v128.store(out, inline.always(divideUnlessZero(v128.load(out, 0), sum0, zero, one)), 0);
    v128.store(out, inline.always(divideUnlessZero(v128.load(out, 16), sum1, zero, one)), 16);
    v128.store(out, inline.always(divideUnlessZero(v128.load(out, 32), sum2, zero, one)), 32);
    v128.store(out, inline.always(divideUnlessZero(v128.load(out, 48), sum3, zero, one)), 48);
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
