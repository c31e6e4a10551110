// Exact top-k by magnitude over values that stream past, in constant memory: a radix select.
import { kernels, type Pointer } from './kernels';
import { allocateZeroed, CHUNK, withScratch, wordsAt } from './memory';
import { clamp, split, whole, type Span } from './spans';

/** Says for any element, on its own, whether it is among the k largest. */
export interface Cut {
  /** The bits of the k-th largest magnitude. */
  bits: number;
  /** Elements of exactly that magnitude are kept if their index is below this. */
  tieEnd: number;
}

/** Loads a chunk of one stream. The same chunk is asked of each stream in turn. */
export type ChunkLoader = (stream: number, chunk: Span) => Pointer;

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

/** Finds, for each stream of `count` finite values, the cut that keeps exactly `keep[stream]` of them. */
export function findCuts(count: number, keep: number[], load: ChunkLoader): Cut[] {
  const cuts = keep.map((): Cut => ({ bits: 0, tieEnd: count }));
  const searches = keep
    .map((wanted, stream): Search => ({ stream, prefix: 0, wanted, matches: [] }))
    .filter(({ wanted }) => wanted < count);
  // Counting by segment shows where the last kept tie lies, so only that segment is read again.
  // It also keeps the 32-bit counters from overflowing.
  const segmentCount = Math.max(clamp(count / 2 ** 19, 1, 8), count / 2 ** 31);
  const segments = [...split(whole(count), Math.ceil(count / segmentCount / CHUNK) * CHUNK)];

  for (let first = 0; first < searches.length; first += STREAMS_AT_ONCE) {
    const group = searches.slice(first, first + STREAMS_AT_ONCE);
    // Wide digits save passes over a large tensor; narrow ones save clearing and scanning counters.
    if (count > CHUNK) searchByWideDigits(group, segments, load);
    else
      for (const [shift, bits] of NARROW_DIGITS) narrowByDigit(group, segments, shift, bits, load);
    for (const search of group) {
      const tieEnd = withScratch(() => findTieEnd(search, segments, load));
      cuts[search.stream] = { bits: search.prefix, tieEnd };
    }
  }
  return cuts;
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
  const digits = findDigits(searches, segments, WIDE_DIGIT, (counts, { stream }, chunk) =>
    kernels.countLeadingDigits(counts, load(stream, chunk), chunk.count),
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
  const digits = findDigits(searches, segments, bits, (counts, { stream, prefix }, chunk) =>
    kernels.countDigits(
      counts,
      load(stream, chunk),
      chunk.count,
      prefix,
      prefixMask,
      shift,
      (1 << bits) - 1,
    ),
  );
  searches.forEach((search, index) => (search.prefix |= digits[index] << shift));
}

/** One pass: counts every chunk, then walks down each search's bins to the one with its cut. */
function findDigits(
  searches: Search[],
  segments: Span[],
  bits: number,
  countChunk: (counts: Pointer, search: Search, chunk: Span) => void,
): number[] {
  const bins = 1 << bits;
  return withScratch(() => {
    const counters = searches.map(() => segments.map(() => allocateZeroed(bins * 4)));
    segments.forEach((segment, at) => {
      for (const chunk of split(segment, CHUNK)) {
        searches.forEach((search, index) => countChunk(counters[index][at], search, chunk));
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
  if (prefix === 0) return 0;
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
