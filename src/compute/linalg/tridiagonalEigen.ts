// Cuppen's divide and conquer: a tridiagonal matrix is two halves plus a matrix of rank one.
import type { Context } from '../context';
import { largestMagnitude } from '../numbers';
import { descendingOrder, rowOf, zeros, type Matrix } from './matrix';
import { pace } from './pace';
import { addProduct } from './product';
import { findRoot, fitWeights, writeEigenvector } from './secular';
import { diagonalizeSmall } from './smallTridiagonal';
import type { Tridiagonal } from './tridiagonalize';
import { part, viewOf } from './view';

export interface Eigenpairs {
  values: Float64Array;
  /** Row i is the unit eigenvector of value i. */
  vectors: Matrix;
}

export interface LeadingPairs extends Eigenpairs {
  /** Every eigenvalue, also those that have no vector here. */
  spectrum: Float64Array;
}

/** An eigenpair of the two halves. A side of its vector that is missing is zero. */
interface Pair {
  value: number;
  /** Its part in the matrix of rank one. */
  z: number;
  sides: [first?: Float64Array, second?: Float64Array];
}

/** Turns two pairs of nearly equal value in their plane, so that `kept` has all of their z. */
function rotate(freed: Pair, kept: Pair): void {
  const length = Math.sqrt(freed.z ** 2 + kept.z ** 2);
  const [cos, sin] = [kept.z / length, freed.z / length];
  for (const side of [0, 1]) {
    const size = (freed.sides[side] ?? kept.sides[side])?.length;
    if (size === undefined) continue;
    const a = (freed.sides[side] ??= new Float64Array(size));
    const b = (kept.sides[side] ??= new Float64Array(size));
    for (let at = 0; at < size; at++) {
      const before = a[at];
      a[at] = cos * before - sin * b[at];
      b[at] = sin * before + cos * b[at];
    }
  }
  const shift = sin * sin * (kept.value - freed.value);
  freed.value += shift;
  kept.value -= shift;
  [freed.z, kept.z] = [0, length];
}

/** Sets apart the pairs that joining leaves as they are. The others have distinct, rising values. */
function deflate(
  pairs: Pair[],
  strength: number,
  noise: number,
): Record<'settled' | 'active', Pair[]> {
  const settled: Pair[] = [];
  const active: Pair[] = [];
  for (const pair of pairs.toSorted((a, b) => a.value - b.value)) {
    if (strength * Math.abs(pair.z) <= noise) {
      settled.push(pair);
      continue;
    }
    const last = active.at(-1);
    const leftBy = ({ value, z }: Pair): number =>
      ((pair.value - value) * Math.abs(z * pair.z)) / (z ** 2 + pair.z ** 2);
    if (last && leftBy(last) <= noise) {
      rotate(last, pair);
      settled.push(last);
      active.pop();
    }
    active.push(pair);
  }
  return { settled, active };
}

/** The `count` largest pairs of the whole, in no order. Overwrites the halves. */
async function join(
  context: Context,
  halves: [Eigenpairs, Eigenpairs],
  link: number,
  noise: number,
  count: number,
): Promise<LeadingPairs> {
  const widths = halves.map(({ values }) => values.length);
  const pairs = halves.flatMap(({ values, vectors }, side) =>
    Array.from(values, (value, row): Pair => {
      const vector = rowOf(vectors, row);
      return side === 0
        ? { value, z: Math.SQRT1_2 * vector[vector.length - 1], sides: [vector, undefined] }
        : { value, z: Math.SQRT1_2 * Math.sign(link) * vector[0], sides: [undefined, vector] };
    }),
  );
  const strength = 2 * Math.abs(link);
  const { settled, active } = deflate(pairs, strength, noise);
  const poles = new Float64Array(active.map(({ value }) => value));
  const z = new Float64Array(active.map((pair) => pair.z));
  const roots = active.map((_, index) => findRoot(poles, z, strength, index));
  fitWeights(poles, z, roots).forEach((weight, index) => (active[index].z = weight));
  await pace(context, 16 * active.length ** 2);

  const values = [
    ...roots.map(({ pole, offset }) => pole + offset),
    ...settled.map(({ value }) => value),
  ];
  const wanted = descendingOrder(values).slice(0, count);
  const changed = wanted.filter((index) => index < roots.length);
  const unchanged = wanted.filter((index) => index >= roots.length);

  // With the pairs that have both sides in the middle, each side's pairs are one run.
  const place = ({ sides }: Pair): number => Number(!sides[0]) - Number(!sides[1]);
  const grouped = active.toSorted((a, b) => place(a) - place(b));
  const groupedPoles = new Float64Array(grouped.map(({ value }) => value));
  const weights = new Float64Array(grouped.map((pair) => pair.z));
  const mixes = zeros(changed.length, grouped.length);
  changed.forEach((index, row) =>
    writeEigenvector(rowOf(mixes, row), groupedPoles, weights, roots[index]),
  );

  const vectors = zeros(count, pairs.length);
  for (const side of [0, 1]) {
    const column = side * widths[0];
    const run = grouped.map(({ sides }) => sides[side]).filter((vector) => vector !== undefined);
    const basis = zeros(run.length, widths[side]);
    run.forEach((vector, row) => basis.data.set(vector, row * basis.columns));
    await addProduct(
      context,
      part(viewOf(vectors), 0, column, changed.length, basis.columns),
      part(viewOf(mixes), 0, side * (grouped.length - run.length), changed.length, run.length),
      viewOf(basis),
    );
    unchanged.forEach((index, row) => {
      const vector = settled[index - roots.length].sides[side];
      if (vector) vectors.data.set(vector, (changed.length + row) * vectors.columns + column);
    });
  }
  return {
    values: new Float64Array([...changed, ...unchanged].map((at) => values[at])),
    vectors,
    spectrum: new Float64Array(values),
  };
}

const LARGEST_UNDIVIDED = 32;

/** At least the `count` largest pairs, in no order. Overwrites the matrix. */
export function tridiagonalEigen(
  context: Context,
  { diagonal, beside }: Tridiagonal,
  count: number,
): Promise<LeadingPairs> {
  const noise = 2 * Number.EPSILON * Math.max(largestMagnitude(diagonal), largestMagnitude(beside));
  async function solve(first: number, end: number, wanted = end - first): Promise<LeadingPairs> {
    if (end - first <= LARGEST_UNDIVIDED) {
      const piece = {
        diagonal: diagonal.subarray(first, end),
        beside: beside.subarray(first, end),
      };
      const vectors = diagonalizeSmall(piece, noise);
      return { values: piece.diagonal, vectors, spectrum: piece.diagonal };
    }
    const middle = (first + end) >> 1;
    const link = beside[middle - 1];
    diagonal[middle - 1] -= Math.abs(link);
    diagonal[middle] -= Math.abs(link);
    return join(
      context,
      [await solve(first, middle), await solve(middle, end)],
      link,
      noise,
      wanted,
    );
  }
  return solve(0, diagonal.length, count);
}
