// Dense linear algebra, in float64 and with no padding. `../linalg/kernels.ts` documents each kernel.
import { sumOfPair } from './lanes';

/** Lays four lines side by side at a time, so that the product reads memory in order. */
export function packPanels(
  out: usize,
  source: usize,
  lines: usize,
  depth: usize,
  lineStep: usize,
  depthStep: usize,
): void {
  for (let first: usize = 0; first < lines; first += 4) {
    // Lines past the end repeat the last one. Their products are never read.
    const a = source + ((first * lineStep) << 3);
    const b = source + ((min(first + 1, lines - 1) * lineStep) << 3);
    const c = source + ((min(first + 2, lines - 1) * lineStep) << 3);
    const d = source + ((min(first + 3, lines - 1) * lineStep) << 3);
    let at: usize = 0;
    for (let step: usize = 0; step < depth; step++) {
      store<f64>(out, load<f64>(a + at));
      store<f64>(out, load<f64>(b + at), 8);
      store<f64>(out, load<f64>(c + at), 16);
      store<f64>(out, load<f64>(d + at), 24);
      out += 32;
      at += depthStep << 3;
    }
  }
}

function plusProduct(sum: v128, left: v128, right: v128): v128 {
  return f64x2.add(sum, f64x2.mul(left, right));
}

function storeFour(out: usize, low: v128, high: v128): void {
  v128.store(out, low);
  v128.store(out, high, 16);
}

/** A 4 x 4 tile is eight sums, which leaves registers for the operands. */
function multiplyTile(out: usize, stride: usize, left: usize, right: usize, depth: usize): void {
  const zero = f64x2.splat(0);
  let low0 = zero;
  let low1 = zero;
  let low2 = zero;
  let low3 = zero;
  let high0 = zero;
  let high1 = zero;
  let high2 = zero;
  let high3 = zero;
  for (const end = left + (depth << 5); left < end; left += 32, right += 32) {
    const low = v128.load(right);
    const high = v128.load(right, 16);
    let factor = v128.load64_splat(left);
    low0 = plusProduct(low0, factor, low);
    high0 = plusProduct(high0, factor, high);
    factor = v128.load64_splat(left, 8);
    low1 = plusProduct(low1, factor, low);
    high1 = plusProduct(high1, factor, high);
    factor = v128.load64_splat(left, 16);
    low2 = plusProduct(low2, factor, low);
    high2 = plusProduct(high2, factor, high);
    factor = v128.load64_splat(left, 24);
    low3 = plusProduct(low3, factor, low);
    high3 = plusProduct(high3, factor, high);
  }
  storeFour(out, low0, high0);
  storeFour(out + stride, low1, high1);
  storeFour(out + 2 * stride, low2, high2);
  storeFour(out + 3 * stride, low3, high3);
}

export function multiplyPanels(
  out: usize,
  left: usize,
  right: usize,
  rows: usize,
  columns: usize,
  depth: usize,
): void {
  for (let row: usize = 0; row < rows; row += 4) {
    for (let column: usize = 0; column < columns; column += 4) {
      multiplyTile(
        out + ((row * columns + column) << 3),
        columns << 3,
        left + ((row * depth) << 3),
        right + ((column * depth) << 3),
        depth,
      );
    }
  }
}

/** One element of `updateAndMultiply`. Rows and columns are in bytes. */
function sweepElement(
  line: usize,
  row: usize,
  column: usize,
  v: usize,
  w: usize,
  u: usize,
  y: usize,
): void {
  const change =
    load<f64>(v + row) * load<f64>(w + column) + load<f64>(w + row) * load<f64>(v + column);
  const value = load<f64>(line + column) - change;
  store<f64>(line + column, value);
  store<f64>(y + row, load<f64>(y + row) + value * load<f64>(u + column));
  if (column != row) store<f64>(y + column, load<f64>(y + column) + value * load<f64>(u + row));
}

export function updateAndMultiply(
  matrix: usize,
  stride: usize,
  first: usize,
  size: usize,
  v: usize,
  w: usize,
  u: usize,
  y: usize,
): void {
  const end = size << 3;
  let row = first << 3;
  if ((size - first) & 1) {
    for (let at = row; at < end; at += 8) sweepElement(matrix + row * stride, row, at, v, w, u, y);
    row += 8;
  }
  // Two rows at a time share the loads of the four vectors.
  for (; row < end; row += 16) {
    const upper = matrix + row * stride;
    const lower = upper + (stride << 3);
    sweepElement(upper, row, row, v, w, u, y);
    sweepElement(upper, row, row + 8, v, w, u, y);
    sweepElement(lower, row + 8, row + 8, v, w, u, y);
    const upperV = v128.load64_splat(v + row);
    const upperW = v128.load64_splat(w + row);
    const upperU = v128.load64_splat(u + row);
    const lowerV = v128.load64_splat(v + row, 8);
    const lowerW = v128.load64_splat(w + row, 8);
    const lowerU = v128.load64_splat(u + row, 8);
    let upperSum = f64x2.splat(0);
    let lowerSum = f64x2.splat(0);
    for (let at = row + 16; at < end; at += 16) {
      const vs = v128.load(v + at);
      const ws = v128.load(w + at);
      const a = f64x2.sub(v128.load(upper + at), plusProduct(f64x2.mul(upperV, ws), upperW, vs));
      const b = f64x2.sub(v128.load(lower + at), plusProduct(f64x2.mul(lowerV, ws), lowerW, vs));
      v128.store(upper + at, a);
      v128.store(lower + at, b);
      const us = v128.load(u + at);
      upperSum = plusProduct(upperSum, a, us);
      lowerSum = plusProduct(lowerSum, b, us);
      v128.store(y + at, plusProduct(plusProduct(v128.load(y + at), a, upperU), b, lowerU));
    }
    store<f64>(y + row, load<f64>(y + row) + sumOfPair(upperSum));
    store<f64>(y + row, load<f64>(y + row, 8) + sumOfPair(lowerSum), 8);
  }
}
