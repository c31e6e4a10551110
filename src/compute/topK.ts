// Exact top-k by magnitude over values that stream past, in constant memory: a radix select.
import { kernels, type Pointer } from './kernels';
import { allocateZeroed, CHUNK, withScratch, wordsAt } from './memory';
import { clamp, sum } from './numbers';
import { split, whole, type Span } from './spans';

/** Says for any element, on its own, whether it is among the k largest. */
export interface Cut {
  /** The bits of the k-th largest magnitude. */
  bits: number;
  /** Elements of exactly that magnitude are kept if their index is below this. */
  tieEnd: number;
}

/** Loads a chunk of one stream. The same chunk is asked of each stream in turn. */
export type ChunkLoader = (stream: number, chunk: Span) => Pointer;

/** Asks for the `keep` largest of a stream. Ranks of one stream share their passes if adjacent. */
export interface Rank {
  stream: number;
  keep: number;
}

interface Search {
  stream: number;
  /** The leading bits of the cut found so far. */
  prefix: number;
  /** How many of the elements with that prefix are still to be kept. */
  wanted: number;
  /** Per segment, how many elements have that prefix. */
  matches: number[];
}

const MAGNITUDE_MASK = 0x7fffffff;
const STREAMS_AT_ONCE = 4;
const WIDE_DIGIT = 16;
/** The shift and the width of each. */
const NARROW_DIGITS = [
  [20, 11],
  [10, 10],
  [0, 10],
];

/** Above every finite magnitude. */
const INFINITY_BITS = 0x7f800000;

/** Finds, for each stream of `count` finite values, the cut that keeps exactly `keep[stream]` of them. */
export function findCuts(count: number, keep: number[], load: ChunkLoader): Cut[] {
  const ranks = keep.map((wanted, stream) => ({ stream, keep: wanted }));
  return cutsAt(count, ranks, load, (search) => search.wanted);
}

/** Cuts that keep the last of equal magnitudes: those from `tieEnd` on, not those before it. */
export function findLateCuts(count: number, ranks: Rank[], load: ChunkLoader): Cut[] {
  return cutsAt(count, ranks, load, ({ matches, wanted }) => sum(matches) - wanted);
}

/** The magnitude at each rank, which is from 1 to `count`. */
export function findMagnitudes(count: number, ranks: Rank[], load: ChunkLoader): number[] {
  const bits = select(segmentsOf(count), ranks, load).map(({ prefix }) => prefix);
  return [...new Float32Array(Uint32Array.from(bits).buffer)];
}

function cutsAt(
  count: number,
  ranks: Rank[],
  load: ChunkLoader,
  earlyTies: (search: Search) => number,
): Cut[] {
  const segments = segmentsOf(count);
  const inside = ranks.filter(({ keep }) => keep > 0 && keep < count);
  const searches = select(segments, inside, load);
  return ranks.map((rank) => {
    if (!inside.includes(rank))
      return { bits: rank.keep < count ? INFINITY_BITS : 0, tieEnd: count };
    const search = searches[inside.indexOf(rank)];
    const early = { ...search, wanted: earlyTies(search) };
    return { bits: search.prefix, tieEnd: withScratch(() => findTieEnd(early, segments, load)) };
  });
}

/**
 * Counting by segment shows where the last kept tie lies, so only that segment is read again.
 * It also keeps the 32-bit counters from overflowing.
 */
function segmentsOf(count: number): Span[] {
  const segmentCount = Math.max(clamp(count / 2 ** 19, 1, 8), count / 2 ** 31);
  return [...split(whole(count), Math.ceil(count / segmentCount / CHUNK) * CHUNK)];
}

function select(segments: Span[], ranks: Rank[], load: ChunkLoader): Search[] {
  const searches = ranks.map(({ stream, keep }): Search => ({
    stream,
    prefix: 0,
    wanted: keep,
    matches: [],
  }));
  const streams = [...new Set(ranks.map(({ stream }) => stream))];
  for (let first = 0; first < streams.length; first += STREAMS_AT_ONCE) {
    const together = streams.slice(first, first + STREAMS_AT_ONCE);
    const group = searches.filter(({ stream }) => together.includes(stream));
    // Wide digits save passes over a large tensor; narrow ones save clearing and scanning counters.
    if (sum(segments.map(({ count }) => count)) > CHUNK) searchByWideDigits(group, segments, load);
    else
      for (const [shift, bits] of NARROW_DIGITS) narrowByDigit(group, segments, shift, bits, load);
  }
  return searches;
}

/** Zeroes the elements of a chunk that the cut does not keep. */
export function trimChunk(values: Pointer, chunk: Span, cut: Cut): void {
  if (cut.bits === 0) return;
  kernels.trim(values, chunk.count, cut.bits, clamp(cut.tieEnd - chunk.start, 0, chunk.count));
}

/**
 * The difference of two 16-bit weights is mostly a bfloat16 itself. The first pass counts those
 * apart, so that when the cut is one of them, it is also the last pass.
 */
function searchByWideDigits(searches: Search[], segments: Span[], load: ChunkLoader): void {
  const digits = findDigits(searches, segments, WIDE_DIGIT, load, (counts, values, count) =>
    kernels.countLeadingDigits(counts, values, count),
  );
  searches.forEach((search, index) => (search.prefix = (digits[index] >> 1) << WIDE_DIGIT));
  const undecided = searches.filter((_, index) => digits[index] % 2 === 1);
  narrowByDigit(undecided, segments, 0, WIDE_DIGIT, load);
}

function narrowByDigit(
  searches: Search[],
  segments: Span[],
  shift: number,
  bits: number,
  load: ChunkLoader,
): void {
  const prefixMask = MAGNITUDE_MASK & ~(2 ** (shift + bits) - 1);
  const digits = findDigits(searches, segments, bits, load, (counts, values, count, prefix) =>
    kernels.countDigits(counts, values, count, prefix, prefixMask, shift, (1 << bits) - 1),
  );
  searches.forEach((search, index) => (search.prefix |= digits[index] << shift));
}

/** One pass: counts every chunk, then walks down each search's bins to the one with its cut. */
function findDigits(
  searches: Search[],
  segments: Span[],
  bits: number,
  load: ChunkLoader,
  countChunk: (counts: Pointer, values: Pointer, count: number, prefix: number) => void,
): number[] {
  const bins = 1 << bits;
  return withScratch(() => {
    const newStream = searches.map(({ stream }, index) => stream !== searches[index - 1]?.stream);
    const ownCounts = searches.map(
      ({ prefix }, index) => newStream[index] || prefix !== searches[index - 1].prefix,
    );
    const counters: Pointer[][] = [];
    for (const [index, own] of ownCounts.entries())
      counters.push(own ? segments.map(() => allocateZeroed(bins * 4)) : counters[index - 1]);
    segments.forEach((segment, at) => {
      for (const chunk of split(segment, CHUNK)) {
        let values = 0;
        searches.forEach(({ stream, prefix }, index) => {
          if (newStream[index]) values = load(stream, chunk);
          if (ownCounts[index]) countChunk(counters[index][at], values, chunk.count, prefix);
        });
      }
    });
    return searches.map((search, index) => {
      const counts = counters[index].map((pointer) => wordsAt(pointer, bins));
      let digit = Math.max(
        ...counters[index].map((pointer) => kernels.highestCounted(pointer, bins)),
      );
      for (; digit > 0; digit--) {
        let inBin = 0;
        for (let segment = 0; segment < counts.length; segment++) inBin += counts[segment][digit];
        if (inBin >= search.wanted) break;
        search.wanted -= inBin;
      }
      search.matches = counts.map((segment) => segment[digit]);
      return digit;
    });
  });
}

/** The index just past the last tie that is kept. */
function findTieEnd(
  { stream, prefix, wanted, matches }: Search,
  segments: Span[],
  load: ChunkLoader,
): number {
  // Keeping a zero and dropping it come to the same.
  if (prefix === 0 || wanted === 0) return 0;
  let index = 0;
  for (; wanted > matches[index]; index++) wanted -= matches[index];
  const segment = segments[index];
  if (wanted === matches[index]) return segment.start + segment.count;

  const counter = allocateZeroed(4);
  for (const chunk of split(segment, CHUNK)) {
    const values = load(stream, chunk);
    let seen = wordsAt(counter, 1)[0];
    kernels.countDigits(counter, values, chunk.count, prefix, MAGNITUDE_MASK, 0, 0);
    if (wordsAt(counter, 1)[0] < wanted) continue;
    const words = wordsAt(values, chunk.count);
    for (let offset = 0; offset < chunk.count; offset++) {
      if ((words[offset] & MAGNITUDE_MASK) === prefix && ++seen === wanted)
        return chunk.start + offset + 1;
    }
  }
  // Only a file that changed between passes gets here, and its reader reports that.
  return segment.start + segment.count;
}
