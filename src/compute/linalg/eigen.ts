import type { Context } from '../context';
import {
  checkRank,
  descendingOrder,
  normalizeInPlace,
  orientRows,
  pickRows,
  symmetricCopy,
  zeros,
  type AnyMatrix,
  type Matrix,
} from './matrix';
import { undoReflections } from './reflectors';
import { tridiagonalEigen, type Eigenpairs, type LeadingPairs } from './tridiagonalEigen';
import { tridiagonalize } from './tridiagonalize';
import { part, viewOf } from './view';

/** As `symmetricEigen`, but unchecked, with any signs, and overwriting the matrix. */
export async function largestPairs(
  context: Context,
  matrix: Matrix,
  count: number,
): Promise<LeadingPairs> {
  const none = new Float64Array(0);
  if (matrix.rows === 0) return { values: none, vectors: zeros(0, 0), spectrum: none };
  const unit = normalizeInPlace(matrix.data);
  const pairs = await tridiagonalEigen(context, await tridiagonalize(context, matrix), count);
  const reflectors = part(viewOf(matrix), 0, 1, matrix.rows - 1);
  await undoReflections(context, part(viewOf(pairs.vectors), 0, 1), reflectors);
  const order = descendingOrder(pairs.values).slice(0, count);
  return {
    values: new Float64Array(order.map((index) => pairs.values[index] * unit)),
    vectors: pickRows(pairs.vectors, order),
    spectrum: pairs.spectrum
      .map((value) => value * unit)
      .sort()
      .reverse(),
  };
}

/**
 * The `count` largest eigenvalues (by value, not magnitude), falling, with their eigenvectors as
 * orthonormal ROWS: with all of them, matrix = vectorsᵀ * diag(values) * vectors. Errors are
 * relative to the largest magnitude, so a value that should be 0 may be slightly negative.
 */
export async function symmetricEigen(
  context: Context,
  matrix: AnyMatrix,
  count = matrix.rows,
): Promise<Eigenpairs> {
  checkRank(count, matrix.rows);
  const { values, vectors } = await largestPairs(context, symmetricCopy(matrix), count);
  orientRows(vectors);
  return { values, vectors };
}
