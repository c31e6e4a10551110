import { pinnedInteger } from './lanes';

function increment(counts: usize, bin: u32): void {
  const at = counts + ((<usize>bin) << 2);
  store<u32>(at, load<u32>(at) + 1);
}

function countEveryDigit(
  counts: usize,
  values: usize,
  count: usize,
  shift: u32,
  digitMask: u32,
): void {
  const end = values + (count << 2);
  let at = values;
  for (; at + 16 <= end; at += 16) {
    increment(counts, (load<u32>(at) >> shift) & digitMask);
    increment(counts, (load<u32>(at, 4) >> shift) & digitMask);
    increment(counts, (load<u32>(at, 8) >> shift) & digitMask);
    increment(counts, (load<u32>(at, 12) >> shift) & digitMask);
  }
  for (; at < end; at += 4) increment(counts, (load<u32>(at) >> shift) & digitMask);
}

/** Twice the top 16 bits of the magnitude, plus 1 if any lower bit is set. */
function leadingDigits(magnitude: v128, lowBits: v128): v128 {
  const roundedUp = i32x4.add(magnitude, lowBits);
  return i32x4.add(i32x4.shr_u(magnitude, 16), i32x4.shr_u(roundedUp, 16));
}

function incrementFour(counts: v128, digits: v128): void {
  const places = i32x4.add(i32x4.shl(digits, 2), counts);
  const a = i32x4.extract_lane(places, 0);
  const b = i32x4.extract_lane(places, 1);
  const c = i32x4.extract_lane(places, 2);
  const d = i32x4.extract_lane(places, 3);
  store<u32>(a, load<u32>(a) + 1);
  store<u32>(b, load<u32>(b) + 1);
  store<u32>(c, load<u32>(c) + 1);
  store<u32>(d, load<u32>(d) + 1);
}

export function countLeadingDigits(counts: usize, values: usize, count: usize): void {
  const table = pinnedInteger(<i32>counts);
  const mask = pinnedInteger(i32.MAX_VALUE);
  const lowBits = pinnedInteger(0xffff);
  for (let at = values; at < values + (count << 2); at += 16) {
    incrementFour(table, leadingDigits(v128.and(v128.load(at), mask), lowBits));
  }
}

export function highestCounted(counts: usize, bins: usize): usize {
  let end = bins;
  while (end > 4 && !v128.any_true(v128.load(counts + ((end - 4) << 2)))) end -= 4;
  return end - 1;
}

export function countDigits(
  counts: usize,
  values: usize,
  count: usize,
  prefix: u32,
  prefixMask: u32,
  shift: u32,
  digitMask: u32,
): void {
  if (prefixMask == 0) {
    countEveryDigit(counts, values, count, shift, digitMask);
    return;
  }
  const wanted = pinnedInteger(prefix);
  const mask = pinnedInteger(prefixMask);
  // Few values share the prefix, so find them 64 at a time and visit only those.
  for (let first: usize = 0; first < count; first += 64) {
    const span = min<usize>(64, count - first);
    const block = values + (first << 2);
    let matches: u64 = 0;
    for (let i: usize = 0; i < span; i += 16) {
      const at = block + (i << 2);
      const a = i32x4.eq(v128.and(v128.load(at), mask), wanted);
      const b = i32x4.eq(v128.and(v128.load(at, 16), mask), wanted);
      const c = i32x4.eq(v128.and(v128.load(at, 32), mask), wanted);
      const d = i32x4.eq(v128.and(v128.load(at, 48), mask), wanted);
      const bytes = i8x16.narrow_i16x8_s(i16x8.narrow_i32x4_s(a, b), i16x8.narrow_i32x4_s(c, d));
      matches |= (<u64>i8x16.bitmask(bytes)) << (<u64>i);
    }
    if (span < 64) matches &= ((<u64>1) << (<u64>span)) - 1;
    for (; matches != 0; matches &= matches - 1) {
      increment(counts, (load<u32>(block + ((<usize>ctz(matches)) << 2)) >> shift) & digitMask);
    }
  }
}

function keepAbove(values: v128, threshold: v128): v128 {
  return v128.and(values, i32x4.gt_s(f32x4.abs(values), threshold));
}

function trimGroups(from: usize, to: usize, threshold: v128): void {
  for (let at = from; at < to; at += 64) {
    v128.store(at, keepAbove(v128.load(at), threshold));
    v128.store(at, keepAbove(v128.load(at, 16), threshold), 16);
    v128.store(at, keepAbove(v128.load(at, 32), threshold), 32);
    v128.store(at, keepAbove(v128.load(at, 48), threshold), 48);
  }
}

export function trim(values: usize, count: usize, cutBits: i32, tiesBefore: usize): void {
  // Ties are kept up to the end of the group of 16 where they stop, and the surplus cleared by hand.
  const groupEnd = values + (((tiesBefore + 15) & ~15) << 2);
  trimGroups(values, groupEnd, i32x4.splat(cutBits - 1));
  trimGroups(groupEnd, values + (count << 2), i32x4.splat(cutBits));
  for (let at = values + (tiesBefore << 2); at < groupEnd; at += 4) {
    if ((load<i32>(at) & i32.MAX_VALUE) == cutBits) store<i32>(at, 0);
  }
}
