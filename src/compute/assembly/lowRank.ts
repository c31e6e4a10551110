// `../lowRank.ts` documents these. Unlike other kernels they work on unpadded rows.
import { highPair, lowPair, sumOfPair, zeros } from './lanes';

function addTo(out: usize, sums: v128, factors: v128): void {
  v128.store(out, f32x4.add(v128.load(out), f32x4.mul(sums, factors)));
}

export function addLowRank(
  out: usize,
  rows: usize,
  columns: usize,
  left: usize,
  leftRowStep: usize,
  leftRankStep: usize,
  right: usize,
  rightRankStep: usize,
  rank: usize,
  factor: f32,
): void {
  const factors = f32x4.splat(factor);
  const rowBytes = columns << 2;
  const leftStep = leftRankStep << 2;
  const rightStep = rightRankStep << 2;
  // Columns outermost, so that a strip of the right side stays in cache for all the rows.
  let at: usize = 0;
  for (; at + 128 <= rowBytes; at += 128) {
    for (let row: usize = 0; row < rows; row++) {
      let s0 = zeros();
      let s1 = zeros();
      let s2 = zeros();
      let s3 = zeros();
      let s4 = zeros();
      let s5 = zeros();
      let s6 = zeros();
      let s7 = zeros();
      let from = left + ((row * leftRowStep) << 2);
      let strip = right + at;
      for (let remaining = rank; remaining > 0; remaining--) {
        const weight = v128.load32_splat(from);
        s0 = f32x4.add(s0, f32x4.mul(weight, v128.load(strip)));
        s1 = f32x4.add(s1, f32x4.mul(weight, v128.load(strip, 16)));
        s2 = f32x4.add(s2, f32x4.mul(weight, v128.load(strip, 32)));
        s3 = f32x4.add(s3, f32x4.mul(weight, v128.load(strip, 48)));
        s4 = f32x4.add(s4, f32x4.mul(weight, v128.load(strip, 64)));
        s5 = f32x4.add(s5, f32x4.mul(weight, v128.load(strip, 80)));
        s6 = f32x4.add(s6, f32x4.mul(weight, v128.load(strip, 96)));
        s7 = f32x4.add(s7, f32x4.mul(weight, v128.load(strip, 112)));
        from += leftStep;
        strip += rightStep;
      }
      const to = out + row * rowBytes + at;
      addTo(to, s0, factors);
      addTo(to + 16, s1, factors);
      addTo(to + 32, s2, factors);
      addTo(to + 48, s3, factors);
      addTo(to + 64, s4, factors);
      addTo(to + 80, s5, factors);
      addTo(to + 96, s6, factors);
      addTo(to + 112, s7, factors);
    }
  }
  for (; at < rowBytes; at += 4) {
    for (let row: usize = 0; row < rows; row++) {
      const from = left + ((row * leftRowStep) << 2);
      let total: f32 = 0;
      for (let term: usize = 0; term < rank; term++)
        total += load<f32>(from + term * leftStep) * load<f32>(right + at + term * rightStep);
      const to = out + row * rowBytes + at;
      store<f32>(to, load<f32>(to) + total * factor);
    }
  }
}

export function setRowLengths(values: usize, rows: usize, columns: usize, lengths: usize): void {
  const rowBytes = columns << 2;
  const inVectors = (columns >> 2) << 4;
  for (let row: usize = 0; row < rows; row++) {
    const first = values + row * rowBytes;
    let low = zeros();
    let high = zeros();
    for (let at: usize = 0; at < inVectors; at += 16) {
      const four = v128.load(first + at);
      low = f64x2.add(low, f64x2.mul(lowPair(four), lowPair(four)));
      high = f64x2.add(high, f64x2.mul(highPair(four), highPair(four)));
    }
    let squares = sumOfPair(f64x2.add(low, high));
    for (let at = inVectors; at < rowBytes; at += 4) {
      const value = <f64>load<f32>(first + at);
      squares += value * value;
    }
    const factor = <f32>(<f64>load<f32>(lengths + (row << 2)) / sqrt<f64>(squares));
    const factors = f32x4.splat(factor);
    for (let at: usize = 0; at < inVectors; at += 16)
      v128.store(first + at, f32x4.mul(v128.load(first + at), factors));
    for (let at = inVectors; at < rowBytes; at += 4)
      store<f32>(first + at, load<f32>(first + at) * factor);
  }
}
