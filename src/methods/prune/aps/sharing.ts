// The matrices through which candidates read the pool, how much they share, and the annealing of that.
import type { Context } from '../../../compute/context';
import {
  addScaled,
  innerProduct,
  matrixOf,
  multiplyFloat32,
  rowOf,
  type Matrix,
} from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { gaussians } from '../../../compute/random';

/** The columns of P^1 to P^A, one candidate after the other, each stored as a row. */
export interface Bases {
  candidates: number[];
  vectors: Matrix<Float32Array>;
}

/** The row at which a candidate's vectors begin. */
export function firstOf(candidates: number[], candidate: number): number {
  return sum(candidates.slice(0, candidate));
}

function basesOf(
  candidates: number[],
  poolWidth: number,
  columnOf: (candidate: number) => number,
): Bases {
  const data = new Float32Array(sum(candidates) * poolWidth);
  candidates.forEach((width, candidate) => {
    for (let at = 0; at < width; at++)
      data[(firstOf(candidates, candidate) + at) * poolWidth + columnOf(candidate) + at] = 1;
  });
  return { candidates, vectors: matrixOf(sum(candidates), poolWidth, data) };
}

/** Each candidate has the first columns of the identity: full sharing. */
export function nested(candidates: number[], poolWidth: number): Bases {
  return basesOf(candidates, poolWidth, () => 0);
}

/** Each has columns of its own: no sharing. */
export function disjoint(candidates: number[], poolWidth = sum(candidates)): Bases {
  return basesOf(candidates, poolWidth, (candidate) => firstOf(candidates, candidate));
}

/** S, the sum over a ≤ a' of ‖(P^a)ᵀ P^a'‖², and the overlaps that its gradient is made of. */
async function overlapsOf(
  { candidates, vectors }: Bases,
  context: Context,
): Promise<{ level: number; weighted: Matrix<Float32Array> }> {
  const overlaps = await multiplyFloat32(context, vectors, vectors, { transposeRight: true });
  const weighted = { ...overlaps, data: overlaps.data.slice() };
  // A pair of candidates lies on both sides of the diagonal, and a candidate with itself only once.
  candidates.forEach((width, candidate) => {
    const first = firstOf(candidates, candidate);
    for (let row = first; row < first + width; row++)
      for (let column = first; column < first + width; column++)
        weighted.data[row * vectors.rows + column] *= 2;
  });
  return { level: innerProduct(overlaps.data, weighted.data) / 2, weighted };
}

/** S. A layer's Phi is that of its outputs times that of its inputs. */
export async function sharingOf(bases: Bases, context: Context): Promise<number> {
  return (await overlapsOf(bases, context)).level;
}

/** dS/dP^a = 2 (U + P^a (P^a)ᵀ) P^a, which is Phi's gradient divided by S of the other side. */
export async function sharingGradient(
  bases: Bases,
  context: Context,
): Promise<Matrix<Float32Array>> {
  const gradient = await multiplyFloat32(
    context,
    (await overlapsOf(bases, context)).weighted,
    bases.vectors,
  );
  addScaled(gradient, gradient);
  return gradient;
}

function rescale({ vectors }: Bases): void {
  for (let row = 0; row < vectors.rows; row++) {
    const vector = rowOf(vectors, row);
    const length = Math.sqrt(innerProduct(vector, vector));
    for (let at = 0; at < vector.length; at++) vector[at] /= length;
  }
}

const NOISE = 0.01;

/** At full sharing each vector's gradient is parallel to it, so annealing would never start without this. */
export function unsettle(bases: Bases, random: () => number): void {
  addScaled(bases.vectors, { data: gaussians(bases.vectors.data.length, random, NOISE) });
  rescale(bases);
}

export async function anneal(bases: Bases, tau: number, context: Context): Promise<void> {
  addScaled(bases.vectors, await sharingGradient(bases, context), -tau);
  rescale(bases);
}
