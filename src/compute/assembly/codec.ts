import { isFiniteLane, pinnedInteger, signBits, zeros } from './lanes';

export function decodeBf16(out: usize, source: usize, count: usize): void {
  for (let i: usize = 0; i < count; i += 8) {
    const halves = v128.load(source + (i << 1));
    v128.store(out + (i << 2), i16x8.shuffle(zeros(), halves, 0, 8, 1, 9, 2, 10, 3, 11));
    v128.store(out + (i << 2), i16x8.shuffle(zeros(), halves, 4, 12, 5, 13, 6, 14, 7, 15), 16);
  }
}

export function subtractFromBf16(out: usize, source: usize, right: usize, count: usize): bool {
  const none = pinnedInteger(0);
  let total = zeros();
  for (const end = out + (count << 2); out < end; out += 64, right += 64, source += 32) {
    const first = v128.load(source);
    const second = v128.load(source, 16);
    const a = f32x4.sub(i16x8.shuffle(none, first, 0, 8, 1, 9, 2, 10, 3, 11), v128.load(right));
    const b = f32x4.sub(
      i16x8.shuffle(none, first, 4, 12, 5, 13, 6, 14, 7, 15),
      v128.load(right, 16),
    );
    const c = f32x4.sub(
      i16x8.shuffle(none, second, 0, 8, 1, 9, 2, 10, 3, 11),
      v128.load(right, 32),
    );
    const d = f32x4.sub(
      i16x8.shuffle(none, second, 4, 12, 5, 13, 6, 14, 7, 15),
      v128.load(right, 48),
    );
    v128.store(out, a);
    v128.store(out, b, 16);
    v128.store(out, c, 32);
    v128.store(out, d, 48);
    total = f32x4.add(total, f32x4.add(f32x4.add(a, b), f32x4.add(c, d)));
  }
  return i32x4.all_true(isFiniteLane(total));
}

export function decodeF16(out: usize, source: usize, count: usize): void {
  const rebias = i32x4.splat(112 << 23);
  const smallestNormal = i32x4.splat(113 << 23);
  for (let i: usize = 0; i < count; i += 4) {
    const halves = v128.load16x4_s(source + (i << 1));
    const magnitude = v128.and(halves, i32x4.splat(0x7fff));
    const shifted = i32x4.shl(magnitude, 13);
    const special = v128.and(i32x4.gt_s(magnitude, i32x4.splat(0x7bff)), rebias);
    const normal = i32x4.add(i32x4.add(shifted, rebias), special);
    // Give a subnormal the implicit one of the smallest normal, then take that one away again.
    const subnormal = f32x4.sub(i32x4.add(shifted, smallestNormal), smallestNormal);
    const value = v128.bitselect(subnormal, normal, i32x4.lt_s(magnitude, i32x4.splat(0x400)));
    v128.store(out + (i << 2), v128.or(value, signBits(halves)));
  }
}

export function decodeTable(
  out: usize,
  source: usize,
  count: usize,
  bits: usize,
  firstBit: usize,
  table: usize,
): void {
  const mask: usize = (1 << bits) - 1;
  for (let i: usize = 0, bit = firstBit; i < count; i++, bit += bits) {
    const code = ((<usize>load<u16>(source + (bit >> 3))) >> (bit & 7)) & mask;
    store<f32>(out + (i << 2), load<f32>(table + (code << 2)));
  }
}

function roundToBf16(values: v128, one: v128, belowHalf: v128): v128 {
  const odd = v128.and(i32x4.shr_u(values, 16), one);
  return i32x4.shr_u(i32x4.add(i32x4.add(values, belowHalf), odd), 16);
}

export function encodeBf16(out: usize, values: usize, count: usize): void {
  const one = pinnedInteger(1);
  const belowHalf = pinnedInteger(0x7fff);
  const notANumber = pinnedInteger(0x7fc07fc0);
  for (const end = values + (count << 2); values < end; values += 32, out += 16) {
    const low = v128.load(values);
    const high = v128.load(values, 16);
    const codes = i16x8.narrow_i32x4_u(
      inline.always(roundToBf16(low, one, belowHalf)),
      inline.always(roundToBf16(high, one, belowHalf)),
    );
    const numbers = i16x8.narrow_i32x4_s(f32x4.eq(low, low), f32x4.eq(high, high));
    v128.store(out, v128.bitselect(codes, notANumber, numbers));
  }
}

export function encodeF16(out: usize, values: usize, count: usize): bool {
  const half = f32x4.splat(0.5);
  let overflowed = zeros();
  for (let i: usize = 0; i < count; i += 4) {
    const value = v128.load(values + (i << 2));
    const magnitude = f32x4.abs(value);
    const odd = v128.and(i32x4.shr_u(magnitude, 13), i32x4.splat(1));
    const rebiased = i32x4.add(magnitude, i32x4.splat(0xfff - (112 << 23)));
    const normal = i32x4.shr_u(i32x4.add(rebiased, odd), 13);
    // Beside 0.5, a float32's last place is float16's smallest step, so the adder does the rounding.
    const subnormal = i32x4.sub(f32x4.add(magnitude, half), half);
    let code = v128.bitselect(subnormal, normal, i32x4.lt_s(magnitude, i32x4.splat(113 << 23)));
    const tooLarge = i32x4.gt_s(code, i32x4.splat(0x7bff));
    overflowed = v128.or(overflowed, v128.and(tooLarge, isFiniteLane(value)));
    code = v128.bitselect(i32x4.splat(0x7c00), code, tooLarge);
    code = v128.or(code, v128.and(f32x4.ne(value, value), i32x4.splat(0x200)));
    code = v128.or(code, i32x4.shr_u(signBits(value), 16));
    v128.store64_lane(out + (i << 1), i16x8.narrow_i32x4_u(code, code), 0);
  }
  return v128.any_true(overflowed);
}

export function hasNonFinite(stored: usize, bytes: usize, exponent: i32): bool {
  const exponents = i32x4.splat(exponent);
  let found = i32x4.splat(0);
  for (let at = stored; at < stored + bytes; at += 32) {
    const a = v128.and(v128.load(at), exponents);
    const b = v128.and(v128.load(at, 16), exponents);
    // The exponents fill the top half of a float32, so one comparison serves both widths.
    found = v128.or(found, v128.or(i16x8.eq(a, exponents), i16x8.eq(b, exponents)));
  }
  return v128.any_true(v128.and(found, exponents));
}
