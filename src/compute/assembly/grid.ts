// Rounding to integer grids. Matrices hold a row per channel, without padding, and each row is cut
// into groups that have a float32 scale and a uint8 zero point.
import { accumulate, zeros } from './lanes';

/** Adding it rounds to the nearest whole number, ties to even, and leaves that in the low bits. */
const ROUNDER: f32 = 12582912;
/** For a group of zeros. Small, so that an integer bias with this step is still exact enough. */
const IDLE_SCALE: f32 = 0.00006103515625;

function sumOfLanes(values: v128): f32 {
  const pairs = f32x4.add(values, i64x2.shuffle(values, values, 1, 0));
  return f32x4.extract_lane(pairs, 0) + f32x4.extract_lane(pairs, 1);
}

export function groupRanges(
  lows: usize,
  highs: usize,
  values: usize,
  rows: usize,
  columns: usize,
  groupSize: usize,
): void {
  for (let row: usize = 0; row < rows; row++) {
    for (let column: usize = 0; column < columns; column += groupSize) {
      const end = values + (min(groupSize, columns - column) << 2);
      let low = v128.load32_splat(values);
      let high = low;
      for (; values + 32 <= end; values += 32) {
        const a = v128.load(values);
        const b = v128.load(values, 16);
        low = f32x4.pmin(low, f32x4.pmin(a, b));
        high = f32x4.pmax(high, f32x4.pmax(a, b));
      }
      for (; values < end; values += 4) {
        low = f32x4.pmin(low, v128.load32_splat(values));
        high = f32x4.pmax(high, v128.load32_splat(values));
      }
      low = f32x4.pmin(low, i64x2.shuffle(low, low, 1, 0));
      high = f32x4.pmax(high, i64x2.shuffle(high, high, 1, 0));
      v128.store32_lane(lows, f32x4.pmin(low, f32x4.shuffle(low, low, 1, 1, 1, 1)), 0);
      v128.store32_lane(highs, f32x4.pmax(high, f32x4.shuffle(high, high, 1, 1, 1, 1)), 0);
      lows += 4;
      highs += 4;
    }
  }
}

export function fitScales(
  scales: usize,
  zeroPoints: usize,
  lows: usize,
  highs: usize,
  count: usize,
  bits: i32,
  symmetric: bool,
  share: f32,
  droppedBits: i32,
  smallest: f32,
): void {
  const top = <f32>((1 << bits) - 1);
  const middle = <f32>(1 << (bits - 1));
  const dropped = (1 << droppedBits) - 1;
  for (let group: usize = 0; group < count; group++) {
    const low = min<f32>(load<f32>(lows + (group << 2)), 0) * share;
    const high = max<f32>(load<f32>(highs + (group << 2)), 0) * share;
    let scale = symmetric ? max(high, -low) / (middle - 1) : <f32>((<f64>high - <f64>low) / top);
    if (high == low) scale = IDLE_SCALE;
    // Upward, to a value that the stored type holds: a smaller step would clip.
    if (scale < smallest * 1024) scale = max<f32>(1, ceil(scale / smallest)) * smallest;
    scale = reinterpret<f32>((reinterpret<i32>(scale) + dropped) & ~dropped);
    store<f32>(scales + (group << 2), scale);
    store<u8>(zeroPoints + group, <u8>(symmetric ? middle : min(top, nearest(-low / scale))));
  }
}

export function roundGroups(
  codes: usize,
  errors: usize,
  totals: usize,
  values: usize,
  scales: usize,
  zeroPoints: usize,
  rows: usize,
  columns: usize,
  groupSize: usize,
  bits: i32,
): void {
  const rounder = f32x4.splat(ROUNDER);
  let allErrors: f64 = 0;
  let allSquares: f64 = 0;
  for (let row: usize = 0; row < rows; row++) {
    for (let column: usize = 0; column < columns; column += groupSize) {
      const end = codes + min(groupSize, columns - column);
      const zero = <i32>load<u8>(zeroPoints++);
      const scale = v128.load32_splat(scales);
      const low = f32x4.splat(<f32>-zero);
      const high = f32x4.splat(<f32>((1 << bits) - 1 - zero));
      const toCode = i32x4.splat(zero - reinterpret<i32>(ROUNDER));
      // In steps of the grid, where float32 neither overflows nor underflows.
      let missed = zeros();
      let squares = zeros();
      for (; codes + 8 <= end; codes += 8, values += 32) {
        const a = f32x4.div(v128.load(values), scale);
        const b = f32x4.div(v128.load(values, 16), scale);
        const roundedA = f32x4.add(f32x4.pmin(f32x4.pmax(a, low), high), rounder);
        const roundedB = f32x4.add(f32x4.pmin(f32x4.pmax(b, low), high), rounder);
        const offA = f32x4.sub(a, f32x4.sub(roundedA, rounder));
        const offB = f32x4.sub(b, f32x4.sub(roundedB, rounder));
        missed = f32x4.add(missed, f32x4.add(f32x4.mul(offA, offA), f32x4.mul(offB, offB)));
        squares = f32x4.add(squares, f32x4.add(f32x4.mul(a, a), f32x4.mul(b, b)));
        const words = i16x8.narrow_i32x4_s(
          i32x4.add(roundedA, toCode),
          i32x4.add(roundedB, toCode),
        );
        v128.store64_lane(codes, i8x16.narrow_i16x8_u(words, words), 0);
      }
      for (; codes < end; codes++, values += 4) {
        const a = f32x4.div(v128.load32_zero(values), scale);
        const rounded = f32x4.add(f32x4.pmin(f32x4.pmax(a, low), high), rounder);
        const off = f32x4.sub(a, f32x4.sub(rounded, rounder));
        missed = f32x4.add(missed, f32x4.mul(off, off));
        squares = f32x4.add(squares, f32x4.mul(a, a));
        v128.store8_lane(codes, i32x4.add(rounded, toCode), 0);
      }
      const step = <f64>load<f32>(scales);
      const error = <f64>sumOfLanes(missed) * step * step;
      store<f64>(errors, error);
      allErrors += error;
      allSquares += <f64>sumOfLanes(squares) * step * step;
      errors += 8;
      scales += 4;
    }
  }
  accumulate(totals, 0, allErrors);
  accumulate(totals, 1, allSquares);
}

export function restoreGroups(
  out: usize,
  codes: usize,
  scales: usize,
  zeroPoints: usize,
  rows: usize,
  columns: usize,
  groupSize: usize,
): void {
  for (let row: usize = 0; row < rows; row++) {
    for (let column: usize = 0; column < columns; column += groupSize) {
      const length = min(groupSize, columns - column);
      const zero = i32x4.splat(load<u8>(zeroPoints++));
      const scale = v128.load32_splat(scales);
      // What spills past the group is overwritten by the next one, or lands in the padding.
      for (let at: usize = 0; at < length; at += 4) {
        const words = i16x8.extend_low_i8x16_u(v128.load32_zero(codes + at));
        const steps = f32x4.convert_i32x4_s(i32x4.sub(i32x4.extend_low_i16x8_u(words), zero));
        v128.store(out + (at << 2), f32x4.mul(steps, scale));
      }
      out += length << 2;
      codes += length;
      scales += 4;
    }
  }
}
