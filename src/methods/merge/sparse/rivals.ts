// DELLA's chance of survival is linear in an element's rank along dimension 1. The chance that the
// element beats one of the others there, picked at random, is its rank over their number. So one
// comparison stands in for the sort, and changes no probability.
import type { Pointer } from '../../../compute/kernels';
import { allocateVector, CHUNK, floatsAt, withScratch, wordsAt } from '../../../compute/memory';
import { sparseKernels, type Key } from '../../../compute/sparseKernels';
import { drawWords } from './draws';
import type { Change } from './pipeline';

/** A slab is the part of a tensor with one index along dimension 0: a row, if it is a matrix. */
export interface Slab {
  /** How many elements are ranked together, and how far apart they lie. */
  size: number;
  inner: number;
}

/** In a slab longer than a chunk, this many neighbours find their rivals at the same distance. */
const RUN = 4096;

export function slabOf(shape: number[]): Slab {
  const [size = 1, ...rest] = shape.length < 2 ? shape : shape.slice(1);
  return { size, inner: rest.reduce((product, axis) => product * axis, 1) };
}

/** Each element's rival, as `keepDrawnByDuel` takes them. The slab's size is at least 2. */
export function findRivals(change: Change, slab: Slab, key: Key): Pointer {
  const rivals = allocateVector(change.count + 4);
  const find = slab.size * slab.inner <= CHUNK ? pickInMemory : readInRuns;
  withScratch(() => find(rivals, change, slab, key));
  return rivals;
}

function pickInMemory(out: Pointer, change: Change, { size, inner }: Slab, key: Key): void {
  const { start, count, values, expert, readChangeInto } = change;
  const length = size * inner;
  const before = start % length;
  const after = (length - ((start + count) % length)) % length;
  let slabs = values;
  if (before + after > 0) {
    slabs = allocateVector(before + count + after);
    if (before > 0) readChangeInto(expert, { start: start - before, count: before }, slabs);
    floatsAt(slabs + before * 4, count).set(floatsAt(values, count));
    if (after > 0)
      readChangeInto(expert, { start: start + count, count: after }, slabs + (before + count) * 4);
  }
  sparseKernels.pickRivals(out, drawWords(key, change), slabs, before, size, inner, count);
}

function readInRuns(out: Pointer, change: Change, { size, inner }: Slab, key: Key): void {
  const { start, count, expert, readChangeInto } = change;
  const length = size * inner;
  const values = allocateVector(RUN);
  for (let at = start; at < start + count;) {
    const offset = at % length;
    const run = { start: at - (offset % RUN), count: 1 };
    const draw = withScratch(() => wordsAt(drawWords(key, run), 1)[0]);
    const distance = (1 + Math.floor((draw / 2 ** 32) * (size - 1))) * inner;
    const rival = (offset + distance) % length;
    const taken = Math.min(
      run.start + RUN - at,
      start + count - at,
      length - offset,
      length - rival,
    );
    readChangeInto(expert, { start: at - offset + rival, count: taken }, values);
    sparseKernels.toRivals(out + (at - start) * 4, values, rival < offset, taken);
    at += taken;
  }
}
