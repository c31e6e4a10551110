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
import { tridiagonalEigen, type Eigenpairs } from './tridiagonalEigen';
import { tridiagonalize } from './tridiagonalize';
import { part, viewOf } from './view';

/** As `symmetricEigen`, but unchecked, with any signs, and overwriting the matrix. */
export async function largestPairs(
  context: Context,
  matrix: Matrix,
  count: number,
): Promise<Eigenpairs> {
  if (count === 0) return { values: new Float64Array(0), vectors: zeros(0, matrix.rows) };
  const unit = normalizeInPlace(matrix.data);
  const pairs = await tridiagonalEigen(context, await tridiagonalize(context, matrix), count);
  const reflectors = part(viewOf(matrix), 0, 1, matrix.rows - 1);
  await undoReflections(context, part(viewOf(pairs.vectors), 0, 1), reflectors);
  const order = descendingOrder(pairs.values).slice(0, count);
  return {
    values: new Float64Array(order.map((index) => pairs.values[index] * unit)),
    vectors: pickRows(pairs.vectors, order),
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
  const pairs = await largestPairs(context, symmetricCopy(matrix), count);
  orientRows(pairs.vectors);
  return pairs;
}
