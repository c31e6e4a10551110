// The divergence between two rows' softmaxes. It is a small difference of large terms, hence float64.
import { lowPair, sumOfPair, zeros } from './lanes';

function addProduct(constant: f64, left: v128, right: v128): v128 {
  return f64x2.add(f64x2.splat(constant), f64x2.mul(left, right));
}

/** For x of at most about 0, to 3 parts in 10^10. NaN gives next to nothing. */
function exponential(x: v128): v128 {
  const bounded = f64x2.pmax(f64x2.splat(-700), x);
  // Adding this leaves the nearest whole number, plus the exponent's bias, in the lowest bits.
  const rounder = f64x2.splat(6755399441056767);
  const shifted = f64x2.add(f64x2.mul(bounded, f64x2.splat(Math.LOG2E)), rounder);
  const rest = f64x2.sub(bounded, f64x2.mul(f64x2.sub(shifted, rounder), f64x2.splat(Math.LN2)));
  const square = f64x2.mul(rest, rest);
  let even = addProduct(1.0 / 720, square, f64x2.splat(1.0 / 40320));
  even = addProduct(1, square, addProduct(0.5, square, addProduct(1.0 / 24, square, even)));
  let odd = addProduct(1.0 / 120, square, f64x2.splat(1.0 / 5040));
  odd = addProduct(1, square, addProduct(1.0 / 6, square, odd));
  return f64x2.mul(f64x2.add(even, f64x2.mul(rest, odd)), i64x2.shl(shifted, 52));
}

/** For positive normal x. The error is relative, also near 1. */
function logarithm(x: v128): v128 {
  const one = f64x2.splat(1);
  const biased = i64x2.shr_u(f64x2.mul(x, f64x2.splat(Math.SQRT2)), 52);
  const mantissa = i64x2.add(i64x2.sub(x, i64x2.shl(biased, 52)), one);
  const whole = f64x2.splat(4503599627370496);
  const exponent = f64x2.sub(v128.or(biased, whole), f64x2.splat(4503599627371519));
  const ratio = f64x2.div(f64x2.sub(mantissa, one), f64x2.add(mantissa, one));
  const square = f64x2.mul(ratio, ratio);
  let series = addProduct(2.0 / 7, square, addProduct(2.0 / 9, square, f64x2.splat(2.0 / 11)));
  series = addProduct(2, square, addProduct(2.0 / 3, square, addProduct(0.4, square, series)));
  return f64x2.add(f64x2.mul(ratio, series), f64x2.mul(exponent, f64x2.splat(Math.LN2)));
}

function pairAt(at: usize): v128 {
  return lowPair(v128.load64_zero(at));
}

/** Clears the second lane of the pair that overshoots an odd count. */
function within(pair: v128, index: usize, count: usize): v128 {
  return index + 1 < count ? pair : f64x2.replace_lane(pair, 1, 0);
}

export function largestValue(values: usize, count: usize): f32 {
  let lanes = f32x4.splat(-Infinity);
  let index: usize = 0;
  for (; index + 4 <= count; index += 4)
    lanes = f32x4.pmax(lanes, v128.load(values + (index << 2)));
  for (; index < count; index++)
    lanes = f32x4.pmax(lanes, v128.load32_splat(values + (index << 2)));
  lanes = f32x4.pmax(lanes, i64x2.shuffle(lanes, lanes, 1, 0));
  return max(f32x4.extract_lane(lanes, 0), f32x4.extract_lane(lanes, 1));
}

export function sumExponentials(values: usize, shift: f64, count: usize): f64 {
  const shifts = f64x2.splat(shift);
  let sum = zeros();
  for (let index: usize = 0; index < count; index += 2) {
    const term = inline.always(exponential(f64x2.sub(pairAt(values + (index << 2)), shifts)));
    sum = f64x2.add(sum, within(term, index, count));
  }
  return sumOfPair(sum);
}

export function softmaxDivergence(
  left: usize,
  leftShift: f64,
  right: usize,
  rightShift: f64,
  floor: f64,
  count: usize,
): f64 {
  const leftShifts = f64x2.splat(leftShift);
  const rightShifts = f64x2.splat(rightShift);
  const floors = f64x2.splat(floor);
  let sum = zeros();
  for (let index: usize = 0; index < count; index += 2) {
    const p = f64x2.add(
      inline.always(exponential(f64x2.sub(pairAt(left + (index << 2)), leftShifts))),
      floors,
    );
    const q = f64x2.add(
      inline.always(exponential(f64x2.sub(pairAt(right + (index << 2)), rightShifts))),
      floors,
    );
    // Over a row, q - p adds up to 0. Term by term, it cancels the error of the shifts.
    const term = f64x2.add(f64x2.mul(p, logarithm(f64x2.div(p, q))), f64x2.sub(q, p));
    sum = f64x2.add(sum, within(term, index, count));
  }
  return sumOfPair(sum);
}
