// Random masks. Every draw is a hash of a key and an index, so it needs no state and no order.

import {
  accumulate,
  highPair,
  lowPair,
  pinnedFloat,
  pinnedInteger,
  sumOfPair,
  zeros,
} from './lanes';

const FIRST_FACTOR = 0x9e3779b1;
const SECOND_FACTOR = 0x21f0aaad;
const THIRD_FACTOR = 0x735a2d97;

/** The factors are arguments so that the caller can pin them. */
function hash(
  counters: v128,
  key1: v128,
  key2: v128,
  first: v128,
  second: v128,
  third: v128,
): v128 {
  let bits = i32x4.mul(v128.xor(counters, key1), first);
  bits = i32x4.mul(i32x4.add(v128.xor(bits, i32x4.shr_u(bits, 16)), key2), second);
  bits = i32x4.mul(v128.xor(bits, i32x4.shr_u(bits, 15)), third);
  return v128.xor(bits, i32x4.shr_u(bits, 16));
}

function countFrom(first: i32): v128 {
  return i32x4.add(i32x4.splat(first), i32x4(0, 1, 2, 3));
}

export function drawWords(out: usize, counter: i32, count: usize, key1: i32, key2: i32): void {
  const keys1 = pinnedInteger(key1);
  const keys2 = pinnedInteger(key2);
  const first = pinnedInteger(FIRST_FACTOR);
  const second = pinnedInteger(SECOND_FACTOR);
  const third = pinnedInteger(THIRD_FACTOR);
  const four = pinnedInteger(4);
  let counters = countFrom(counter);
  for (const end = out + (count << 2); out < end; out += 16) {
    v128.store(out, inline.always(hash(counters, keys1, keys2, first, second, third)));
    counters = i32x4.add(counters, four);
  }
}

// Hashing for every lot would take a third of a merge. A block's lots are instead two windows on a
// table of random lots and one more lot, all picked by hashes of the block, and joined by xor.

const BLOCK: usize = 256;
const BLOCK_BYTES: usize = 2 * BLOCK;
const WINDOW_MASK = 0x7ffe;
const TABLE_BYTES = 0x8000 + 512;
const TABLE = memory.data(TABLE_BYTES, 16);
let tableIsDrawn = false;

/** A chunk's worth of blocks are drawn at once, so that no loop over values waits for a hash. */
const MOST_BLOCKS = 256;
const DRAWN = memory.data(16 * MOST_BLOCKS, 16);

/** Four words for each: two place the windows, and the third holds the block's own lot. */
function drawBlocks(block: i32, blocks: usize, key1: i32, key2: i32): void {
  if (blocks > <usize>MOST_BLOCKS) unreachable();
  if (!tableIsDrawn) drawWords(TABLE, 0, TABLE_BYTES >> 2, FIRST_FACTOR, SECOND_FACTOR);
  tableIsDrawn = true;
  drawWords(DRAWN, block << 2, blocks << 2, key1, key2);
}

function lotsAt(first: usize, second: usize, own: v128): v128 {
  return v128.xor(v128.xor(v128.load(first), v128.load(second)), own);
}

export function drawLots(out: usize, block: i32, blocks: i32, key1: i32, key2: i32): void {
  for (; blocks > 0; blocks--, out += BLOCK_BYTES) {
    drawBlocks(block++, 1, key1, key2);
    const first = TABLE + (load<i32>(DRAWN) & WINDOW_MASK);
    const second = TABLE + (load<i32>(DRAWN, 4) & WINDOW_MASK);
    const own = v128.load16_splat(DRAWN, 8);
    for (let at: usize = 0; at < BLOCK_BYTES; at += 16)
      v128.store(out + at, inline.always(lotsAt(first + at, second + at, own)));
  }
}

/** On at most a chunk. When measuring, it only adds up magnitudes. Inlined, each use is left with one of the branches. */
function drawAndKeep(
  measuring: bool,
  totals: usize,
  values: usize,
  block: i32,
  key1: i32,
  key2: i32,
  limit: i32,
  factor: f32,
  count: usize,
): void {
  drawBlocks(block, (count + BLOCK - 1) / BLOCK, key1, key2);
  const lastKept = pinnedInteger((limit - 1) * 0x10001);
  const operand = measuring ? pinnedInteger(i32.MAX_VALUE) : pinnedFloat(factor);
  const end = values + (count << 2);
  for (let drawn = DRAWN; values < end; drawn += 16) {
    let first = TABLE + (load<i32>(drawn) & WINDOW_MASK);
    let second = TABLE + (load<i32>(drawn, 4) & WINDOW_MASK);
    const own = v128.load16_splat(drawn, 8);
    // Float32 is exact enough for a block.
    let before = zeros();
    let after = zeros();
    for (
      const stop = min(end, values + 2 * BLOCK_BYTES);
      values < stop;
      values += 64, first += 32, second += 32
    ) {
      const keptA = i16x8.le_u(inline.always(lotsAt(first, second, own)), lastKept);
      const keptB = i16x8.le_u(inline.always(lotsAt(first + 16, second + 16, own)), lastKept);
      const kept0 = i32x4.extend_low_i16x8_s(keptA);
      const kept1 = i32x4.extend_high_i16x8_s(keptA);
      const kept2 = i32x4.extend_low_i16x8_s(keptB);
      const kept3 = i32x4.extend_high_i16x8_s(keptB);
      if (measuring) {
        const a = v128.and(v128.load(values), operand);
        const b = v128.and(v128.load(values, 16), operand);
        const c = v128.and(v128.load(values, 32), operand);
        const d = v128.and(v128.load(values, 48), operand);
        before = f32x4.add(before, f32x4.add(f32x4.add(a, b), f32x4.add(c, d)));
        after = f32x4.add(
          after,
          f32x4.add(
            f32x4.add(v128.and(a, kept0), v128.and(b, kept1)),
            f32x4.add(v128.and(c, kept2), v128.and(d, kept3)),
          ),
        );
      } else {
        v128.store(values, f32x4.mul(v128.and(v128.load(values), kept0), operand));
        v128.store(values, f32x4.mul(v128.and(v128.load(values, 16), kept1), operand), 16);
        v128.store(values, f32x4.mul(v128.and(v128.load(values, 32), kept2), operand), 32);
        v128.store(values, f32x4.mul(v128.and(v128.load(values, 48), kept3), operand), 48);
      }
    }
    if (!measuring) continue;
    const sums = f64x2.add(lowPair(before), highPair(before));
    const keptSums = f64x2.add(lowPair(after), highPair(after));
    accumulate(totals, 0, sumOfPair(sums));
    accumulate(totals, 1, sumOfPair(keptSums));
  }
}

export function keepAtRandom(
  values: usize,
  block: i32,
  key1: i32,
  key2: i32,
  limit: i32,
  factor: f32,
  count: usize,
): void {
  inline.always(drawAndKeep(false, 0, values, block, key1, key2, limit, factor, count));
}

export function measureAtRandom(
  totals: usize,
  values: usize,
  block: i32,
  key1: i32,
  key2: i32,
  limit: i32,
  count: usize,
): void {
  inline.always(drawAndKeep(true, totals, values, block, key1, key2, limit, 1, count));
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
  const least = pinnedInteger(loserLimit);
  const bonus = pinnedInteger(winnerLimit - loserLimit);
  const factors = pinnedFloat(factor);
  const magnitude = pinnedInteger(i32.MAX_VALUE);
  for (const end = values + (count << 2); values < end; values += 16, rivals += 16, lots += 8) {
    const value = v128.load(values);
    const won = i32x4.gt_s(v128.and(value, magnitude), v128.load(rivals));
    const kept = i32x4.gt_s(i32x4.add(least, v128.and(bonus, won)), v128.load16x4_u(lots));
    v128.store(values, f32x4.mul(v128.and(value, kept), factors));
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
  const lengths = pinnedInteger(slabBytes);
  const others = pinnedInteger(size - 1);
  const steps = pinnedInteger(inner << 2);
  const sixteen = pinnedInteger(16);
  for (; count > 0; slabs += slabBytes, offset = 0) {
    const run = min(count, size * inner - offset);
    const last = pinnedInteger(<i32>slabs + slabBytes - 1);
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
