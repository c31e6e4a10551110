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
  const wanted = i32x4.splat(prefix);
  const mask = i32x4.splat(prefixMask);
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

export function trim(values: usize, count: usize, cutBits: i32, tiesBefore: i32): void {
  const cut = i32x4.splat(cutBits);
  const lastTie = i32x4.splat(tiesBefore);
  let index = i32x4(0, 1, 2, 3);
  for (let at: usize = 0; at < count << 2; at += 16) {
    const value = v128.load(values + at);
    // Adding the mask lowers the cut by one bit where a value equal to it is still kept.
    const threshold = i32x4.add(cut, i32x4.lt_s(index, lastTie));
    v128.store(values + at, v128.and(value, i32x4.gt_s(f32x4.abs(value), threshold)));
    index = i32x4.add(index, i32x4.splat(4));
  }
}
