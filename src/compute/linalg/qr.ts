import type { Context } from '../context';
import {
  checkFinite,
  identity,
  normalizeInPlace,
  rowOf,
  scaleInPlace,
  toFloat64,
  transpose,
  zeros,
  type AnyMatrix,
  type Matrix,
} from './matrix';
import { makeReflector, REFLECTOR_BLOCK, reflectRows, undoReflections } from './reflectors';
import { part, viewOf } from './view';

/**
 * matrix = lower * basis, where the basis has orthonormal rows whatever the rank, and the diagonal
 * of `lower` is not negative. Unchecked, and overwrites the matrix.
 */
export async function orthonormalizeRows(
  context: Context,
  matrix: Matrix,
): Promise<{ lower: Matrix; basis: Matrix }> {
  const { rows, columns } = matrix;
  const count = Math.min(rows, columns);
  const units = Array.from({ length: rows }, (_, row) => normalizeInPlace(rowOf(matrix, row)));
  const lower = zeros(rows, count);
  const whole = viewOf(matrix);

  /** Turns the rows from `first` to `end` into reflectors, and reflects no others. */
  async function reduce(first: number, end: number): Promise<void> {
    if (end - first > 1) {
      const middle = first + Math.min((end - first) >> 1, REFLECTOR_BLOCK);
      await reduce(first, middle);
      if (first < count) {
        const reflectors = part(whole, first, first, Math.min(middle, count) - first);
        await reflectRows(context, part(whole, middle, first, end - middle), reflectors);
      }
      return reduce(middle, end);
    }
    const [line, factors] = [rowOf(matrix, first), rowOf(lower, first)];
    factors.set(line.subarray(0, first));
    line.fill(0, 0, first);
    if (first < count) factors[first] = makeReflector(line.subarray(first));
  }
  if (count > 0) await reduce(0, rows);

  const basis = identity(count, columns);
  const signs = new Float64Array(count).map((_, at) => (lower.data[at * count + at] < 0 ? -1 : 1));
  signs.forEach((sign, at) => (basis.data[at * columns + at] = sign));
  await undoReflections(context, viewOf(basis), part(whole, 0, 0, count), { isUpper: true });
  for (let row = 0; row < rows; row++) {
    const factors = rowOf(lower, row).subarray(0, row + 1);
    for (let at = 0; at < factors.length; at++) factors[at] *= signs[at];
    scaleInPlace(factors, units[row]);
  }
  return { lower, basis };
}

/**
 * The thin factors with q * r = matrix: q has orthonormal columns whatever the rank, and r is upper
 * triangular with no negative number on its diagonal.
 */
export async function qr(context: Context, matrix: AnyMatrix): Promise<{ q: Matrix; r: Matrix }> {
  checkFinite(matrix);
  const { lower, basis } = await orthonormalizeRows(context, transpose(toFloat64(matrix)));
  return { q: transpose(basis), r: transpose(lower) };
}
