// Halko, Martinsson and Tropp's range finder, with subspace iteration.
import type { Context } from '../context';
import { checkFinite, checkRank, zeros, type AnyMatrix, type Matrix } from './matrix';
import { productOf } from './product';
import { orthonormalizeRows } from './qr';
import { largestTriplets, svd, wideTriplets, type Svd } from './svd';
import { flipped, viewOf, type AnyView } from './view';

export interface RandomizedSvdOptions {
  /** A whole number. The same seed gives the same bytes. */
  seed?: number;
  /** Directions that are followed beyond the rank. */
  oversampling?: number;
  /** Each costs two products, and helps most where the singular values fall slowly. */
  iterations?: number;
}

function scramble(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return word ^ (word >>> 16);
}

/** Uniform from -1 to 1. That finds a range as well as normal values do, and is exact everywhere. */
function randomMatrix(rows: number, columns: number, seed: number): Matrix {
  const result = zeros(rows, columns);
  const start = scramble(seed + 1);
  for (let at = 0; at < result.data.length; at++)
    result.data[at] = scramble(start + Math.imul(at, 0x9e3779b9)) / 2 ** 31;
  return result;
}

/**
 * Nearly the `rank` largest parts of the singular value decomposition, far sooner than `svd` when
 * the rank is small. Exact, up to rounding, for a matrix of at most that rank.
 */
export async function randomizedSvd(
  context: Context,
  matrix: AnyMatrix,
  rank: number,
  { seed = 0, oversampling = 10, iterations = 4 }: RandomizedSvdOptions = {},
): Promise<Svd> {
  const most = Math.min(matrix.rows, matrix.columns);
  checkRank(rank, most);
  for (const [name, value] of Object.entries({ seed, oversampling, iterations })) {
    if (!Number.isInteger(value) || value < 0)
      throw new RangeError(`"${name}" must be a whole number from 0 up, not ${value}.`);
  }
  if (rank + oversampling >= most) return svd(context, matrix, rank);
  checkFinite(matrix);

  const whole = viewOf(matrix);
  const through = async (rows: Matrix, map: AnyView): Promise<Matrix> =>
    (await orthonormalizeRows(context, await productOf(context, viewOf(rows), map))).basis;
  let range = await through(
    randomMatrix(rank + oversampling, matrix.columns, seed),
    flipped(whole),
  );
  for (let iteration = 0; iteration < iterations; iteration++)
    range = await through(await through(range, whole), flipped(whole));

  const small = await wideTriplets(context, await productOf(context, viewOf(range), whole));
  const left = await productOf(context, viewOf(small.left), viewOf(range));
  return largestTriplets({ ...small, left }, rank);
}
