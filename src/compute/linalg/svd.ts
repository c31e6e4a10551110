import type { Context } from '../context';
import { largestMagnitude } from '../numbers';
import { largestPairs } from './eigen';
import {
  checkFinite,
  checkRank,
  descendingOrder,
  diagonalOf,
  normalizeInPlace,
  orientRows,
  pickRows,
  scaleInPlace,
  toFloat64,
  transpose,
  type AnyMatrix,
  type Matrix,
} from './matrix';
import { gramOf, productOf } from './product';
import { orthonormalizeRows } from './qr';
import { copyOf, flipped, part, viewOf } from './view';

/** matrix = u * diag(values) * vt. The columns of u and the rows of vt are orthonormal. */
export interface Svd {
  u: Matrix;
  /** Falling, and never negative. */
  values: Float64Array;
  vt: Matrix;
}

/** Singular vectors as rows on both sides, in no order. */
export interface Triplets {
  left: Matrix;
  values: Float64Array;
  right: Matrix;
}

/** Singular values down to this share of the largest are settled by one round. */
const SETTLED_SHARE = 1 / 128;

/**
 * For a matrix that is no taller than wide, which is overwritten. The eigenvectors of its Gram
 * matrix turn its rows nearly orthogonal, and orthonormalizing those leaves a nearly diagonal
 * factor. Squaring blurs the small singular values, so their corner of that factor is decomposed
 * again at its own scale, until what remains is below `noise`.
 */
export async function wideTriplets(context: Context, matrix: Matrix, noise = 0): Promise<Triplets> {
  const unit = normalizeInPlace(matrix.data);
  const squared = await gramOf(context, flipped(viewOf(matrix)));
  const { vectors: left } = await largestPairs(context, squared, matrix.rows);
  const turned = await productOf(context, viewOf(left), viewOf(matrix));
  const { lower, basis: right } = await orthonormalizeRows(context, turned);
  const values = diagonalOf(lower);

  const settled = values.findIndex((value) => value < SETTLED_SHARE * values[0]);
  if (settled > 0) {
    const corner = copyOf(part(viewOf(lower), settled, settled));
    const floor = Math.max(noise / unit, Number.EPSILON * values[0]);
    if (largestMagnitude(corner.data) > floor) {
      const inner = await wideTriplets(context, corner, floor);
      values.set(inner.values, settled);
      for (const [vectors, turn] of [
        [left, inner.left],
        [right, inner.right],
      ]) {
        const rest = await productOf(context, viewOf(turn), part(viewOf(vectors), settled, 0));
        vectors.data.set(rest.data, settled * vectors.columns);
      }
    }
  }
  scaleInPlace(values, unit);
  return { left, values, right };
}

export function largestTriplets({ left, values, right }: Triplets, rank: number): Svd {
  const order = descendingOrder(values).slice(0, rank);
  const [ut, vt] = [pickRows(left, order), pickRows(right, order)];
  orientRows(vt, ut);
  return { u: transpose(ut), values: new Float64Array(order.map((index) => values[index])), vt };
}

/**
 * The thin singular value decomposition, or its `rank` largest parts, which take as long. Errors
 * are about 1e-13 of the largest value. The vectors are orthonormal whatever the matrix's rank.
 */
export async function svd(
  context: Context,
  matrix: AnyMatrix,
  rank = Math.min(matrix.rows, matrix.columns),
): Promise<Svd> {
  checkRank(rank, Math.min(matrix.rows, matrix.columns));
  checkFinite(matrix);
  if (matrix.rows <= matrix.columns)
    return largestTriplets(await wideTriplets(context, toFloat64(matrix)), rank);
  const { left, values, right } = await wideTriplets(context, transpose(toFloat64(matrix)));
  return largestTriplets({ left: right, values, right: left }, rank);
}
