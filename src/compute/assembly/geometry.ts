// Inner products between the inputs of a merge, and weighted sums of them.
// `methods/merge/geometric/kernels.ts` documents each kernel.
import { accumulate, sumOfPair, zeros } from './lanes';

/** Elements of each vector that are multiplied with all the others while they are in cache. */
const TILE: usize = 2048;

function twoAt(at: usize): v128 {
  return f64x2.promote_low_f32x4(v128.load64_zero(at));
}

function oneAt(at: usize): f64 {
  return <f64>load<f32>(at);
}

function plusProducts(sum: v128, a: v128, b: v128, nextA: v128, nextB: v128): v128 {
  return f64x2.add(sum, f64x2.add(f64x2.mul(a, b), f64x2.mul(nextA, nextB)));
}

function vectorAt(table: usize, index: usize): usize {
  return <usize>load<u32>(table + (index << 2));
}

/** The block on the diagonal: a.a, a.b and b.b. `bytes` is a multiple of 16. */
function addPair(cell: usize, size: usize, a: usize, b: usize, bytes: usize): void {
  let aa = zeros();
  let ab = zeros();
  let bb = zeros();
  for (let at: usize = 0; at < bytes; at += 16) {
    const a0 = twoAt(a + at);
    const a1 = twoAt(a + at + 8);
    const b0 = twoAt(b + at);
    const b1 = twoAt(b + at + 8);
    aa = plusProducts(aa, a0, a0, a1, a1);
    ab = plusProducts(ab, a0, b0, a1, b1);
    bb = plusProducts(bb, b0, b0, b1, b1);
  }
  accumulate(cell, 0, sumOfPair(aa));
  accumulate(cell, 1, sumOfPair(ab));
  accumulate(cell, size + 1, sumOfPair(bb));
}

/** A block off the diagonal: a and b, each with c and d. */
function addCross(
  cell: usize,
  size: usize,
  a: usize,
  b: usize,
  c: usize,
  d: usize,
  bytes: usize,
): void {
  let ac = zeros();
  let ad = zeros();
  let bc = zeros();
  let bd = zeros();
  for (let at: usize = 0; at < bytes; at += 16) {
    const a0 = twoAt(a + at);
    const a1 = twoAt(a + at + 8);
    const b0 = twoAt(b + at);
    const b1 = twoAt(b + at + 8);
    const c0 = twoAt(c + at);
    const c1 = twoAt(c + at + 8);
    ac = plusProducts(ac, a0, c0, a1, c1);
    bc = plusProducts(bc, b0, c0, b1, c1);
    const d0 = twoAt(d + at);
    const d1 = twoAt(d + at + 8);
    ad = plusProducts(ad, a0, d0, a1, d1);
    bd = plusProducts(bd, b0, d0, b1, d1);
  }
  accumulate(cell, 0, sumOfPair(ac));
  accumulate(cell, 1, sumOfPair(ad));
  accumulate(cell, size, sumOfPair(bc));
  accumulate(cell, size + 1, sumOfPair(bd));
}

function addSingle(cell: usize, a: usize, b: usize, bytes: usize): void {
  let ab = zeros();
  for (let at: usize = 0; at < bytes; at += 16)
    ab = plusProducts(ab, twoAt(a + at), twoAt(b + at), twoAt(a + at + 8), twoAt(b + at + 8));
  accumulate(cell, 0, sumOfPair(ab));
}

function addTile(gram: usize, table: usize, size: usize, from: usize, bytes: usize): void {
  const paired = size & ~1;
  for (let row: usize = 0; row < paired; row += 2) {
    const a = vectorAt(table, row) + from;
    const b = vectorAt(table, row + 1) + from;
    addPair(gram + ((row * size + row) << 3), size, a, b, bytes);
    for (let column = row + 2; column < paired; column += 2) {
      const c = vectorAt(table, column) + from;
      const d = vectorAt(table, column + 1) + from;
      addCross(gram + ((row * size + column) << 3), size, a, b, c, d, bytes);
    }
  }
  if (paired == size) return;
  const last = vectorAt(table, paired) + from;
  for (let row: usize = 0; row < size; row++)
    addSingle(gram + ((row * size + paired) << 3), vectorAt(table, row) + from, last, bytes);
}

export function addGram(gram: usize, table: usize, size: usize, start: usize, count: usize): void {
  const lanesEnd = start + (count & ~3);
  for (let at = start; at < lanesEnd; at += TILE)
    addTile(gram, table, size, at << 2, min(TILE, lanesEnd - at) << 2);
  for (let at = lanesEnd << 2; at < (start + count) << 2; at += 4) {
    for (let row: usize = 0; row < size; row++) {
      const value = oneAt(vectorAt(table, row) + at);
      for (let column = row; column < size; column++)
        accumulate(gram, row * size + column, value * oneAt(vectorAt(table, column) + at));
    }
  }
}

export function addColumnProducts(
  totals: usize,
  left: usize,
  right: usize,
  rows: usize,
  columns: usize,
): void {
  for (let row: usize = 0; row < rows; row++) {
    const a = left + ((row * columns) << 2);
    const b = right + ((row * columns) << 2);
    let column: usize = 0;
    for (; column + 2 <= columns; column += 2) {
      const products = f64x2.mul(twoAt(a + (column << 2)), twoAt(b + (column << 2)));
      const cell = totals + (column << 3);
      v128.store(cell, f64x2.add(v128.load(cell), products));
    }
    if (column < columns)
      accumulate(totals, column, oneAt(a + (column << 2)) * oneAt(b + (column << 2)));
  }
}

export function addOffset(
  out: usize,
  start: usize,
  startFactor: f32,
  values: usize,
  anchor: usize,
  factor: f32,
  count: usize,
): void {
  const startFactors = f32x4.splat(startFactor);
  const factors = f32x4.splat(factor);
  for (let at: usize = 0; at < count << 2; at += 16) {
    const offset = f32x4.sub(v128.load(values + at), v128.load(anchor + at));
    const scaled = f32x4.mul(v128.load(start + at), startFactors);
    v128.store(out + at, f32x4.add(scaled, f32x4.mul(offset, factors)));
  }
}

export function multiplyEach(out: usize, values: usize, factors: usize, count: usize): void {
  for (let at: usize = 0; at < count << 2; at += 16)
    v128.store(out + at, f32x4.mul(v128.load(values + at), v128.load(factors + at)));
}

export function addOffsetEach(
  out: usize,
  values: usize,
  anchor: usize,
  factors: usize,
  count: usize,
): void {
  for (let at: usize = 0; at < count << 2; at += 16) {
    const offset = f32x4.sub(v128.load(values + at), v128.load(anchor + at));
    const step = f32x4.mul(offset, v128.load(factors + at));
    v128.store(out + at, f32x4.add(v128.load(out + at), step));
  }
}
