// Random masks. Every draw is a hash of a key and an index, so it needs no state and no order.

function hash(counters: v128, firstKey: v128, secondKey: v128): v128 {
  let bits = i32x4.mul(v128.xor(counters, firstKey), i32x4.splat(0x9e3779b1));
  bits = i32x4.add(v128.xor(bits, i32x4.shr_u(bits, 16)), secondKey);
  bits = i32x4.mul(bits, i32x4.splat(0x21f0aaad));
  bits = i32x4.mul(v128.xor(bits, i32x4.shr_u(bits, 15)), i32x4.splat(0x735a2d97));
  return v128.xor(bits, i32x4.shr_u(bits, 16));
}

function countFrom(first: i32): v128 {
  return i32x4.add(i32x4.splat(first), i32x4(0, 1, 2, 3));
}

export function drawWords(out: usize, first: i32, count: usize, key1: i32, key2: i32): void {
  const firstKey = i32x4.splat(key1);
  const secondKey = i32x4.splat(key2);
  const four = i32x4.splat(4);
  let counters = countFrom(first);
  for (let at = out; at < out + (count << 2); at += 32) {
    v128.store(at, hash(counters, firstKey, secondKey));
    counters = i32x4.add(counters, four);
    v128.store(at, hash(counters, firstKey, secondKey), 16);
    counters = i32x4.add(counters, four);
  }
}

function keepBelow(at: usize, lots: usize, limits: v128, factors: v128): void {
  const kept = i32x4.gt_s(limits, v128.load16x4_u(lots));
  v128.store(at, f32x4.mul(v128.and(v128.load(at), kept), factors));
}

export function keepDrawn(values: usize, lots: usize, limit: i32, factor: f32, count: usize): void {
  const limits = i32x4.splat(limit);
  const factors = f32x4.splat(factor);
  for (let at = values; at < values + (count << 2); at += 64, lots += 32) {
    keepBelow(at, lots, limits, factors);
    keepBelow(at + 16, lots + 8, limits, factors);
    keepBelow(at + 32, lots + 16, limits, factors);
    keepBelow(at + 48, lots + 24, limits, factors);
  }
}

export function keepDrawnByDuel(
  values: usize,
  rivals: usize,
  lots: usize,
  loserLimit: i32,
  winnerLimit: i32,
  factor: f32,
  count: usize,
): void {
  const least = i32x4.splat(loserLimit);
  const bonus = i32x4.splat(winnerLimit - loserLimit);
  const factors = f32x4.splat(factor);
  for (let at: usize = 0; at < count << 2; at += 16, lots += 8) {
    const won = i32x4.gt_s(f32x4.abs(v128.load(values + at)), v128.load(rivals + at));
    keepBelow(values + at, lots, i32x4.add(least, v128.and(bonus, won)), factors);
  }
}

/** `earlier` is -1 in the lanes whose rival comes first, which then loses a tie. */
function rivalStrength(values: v128, earlier: v128): v128 {
  return i32x4.add(f32x4.abs(values), earlier);
}

export function toRivals(out: usize, values: usize, earlier: bool, count: usize): void {
  const order = i32x4.splat(earlier ? -1 : 0);
  for (let at: usize = 0; at < count << 2; at += 16)
    v128.store(out + at, rivalStrength(v128.load(values + at), order));
}

export function pickRivals(
  out: usize,
  draws: usize,
  slabs: usize,
  offset: i32,
  size: i32,
  inner: i32,
  count: i32,
): void {
  const slabBytes = (size * inner) << 2;
  const lengths = i32x4.splat(slabBytes);
  const others = i32x4.splat(size - 1);
  const steps = i32x4.splat(inner << 2);
  const sixteen = i32x4.splat(16);
  for (; count > 0; slabs += slabBytes, offset = 0) {
    const run = min(count, size * inner - offset);
    const last = i32x4.splat(<i32>slabs + slabBytes - 1);
    let next = i32x4.add(i32x4.shl(countFrom(offset + inner), 2), i32x4.splat(<i32>slabs));
    for (let at: usize = 0; at < <usize>(run << 2); at += 16) {
      // The top half of a 32 by 16 bit product: a whole number below `others`.
      const draw = v128.load(draws + at);
      const low = i32x4.mul(i32x4.shr_u(i32x4.shl(draw, 16), 16), others);
      const high = i32x4.add(i32x4.mul(i32x4.shr_u(draw, 16), others), i32x4.shr_u(low, 16));
      const ahead = i32x4.add(next, i32x4.mul(i32x4.shr_u(high, 16), steps));
      const wrapped = i32x4.gt_s(ahead, last);
      const places = i32x4.sub(ahead, v128.and(wrapped, lengths));
      let rivals = v128.load32_zero(i32x4.extract_lane(places, 0));
      rivals = v128.load32_lane(i32x4.extract_lane(places, 1), rivals, 1);
      rivals = v128.load32_lane(i32x4.extract_lane(places, 2), rivals, 2);
      rivals = v128.load32_lane(i32x4.extract_lane(places, 3), rivals, 3);
      v128.store(out + at, rivalStrength(rivals, wrapped));
      next = i32x4.add(next, sixteen);
    }
    out += run << 2;
    draws += run << 2;
    count -= run;
  }
}
