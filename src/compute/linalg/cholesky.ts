// Symmetric positive definite matrices. Each routine throws `NotPositiveDefiniteError` for others.
import { InputError } from '../../protocol/errors';
import type { Context } from '../context';
import {
  clearBelowDiagonal,
  diagonalOf,
  mirrorUpper,
  symmetricCopy,
  toFloat64,
  transpose,
  zeros,
  type AnyMatrix,
  type Matrix,
} from './matrix';
import { addProduct } from './product';
import { checkSystem, invertLower, solveInPlace } from './triangular';
import { flipped, part, viewOf, type View } from './view';

/** Also thrown for a matrix that is singular up to rounding. Catch it to add damping and retry. */
export class NotPositiveDefiniteError extends InputError {
  constructor(size: number) {
    super(
      `A ${size} x ${size} matrix`,
      'It is not positive definite.',
      'Use more data or more damping.',
    );
  }
}

/** Larger matrices are halved, which leaves nearly all the work to products. */
const LARGEST_ELIMINATED = 24;
/** Columns of an inverse that are multiplied out together. */
const STRIP = 256;

function eliminate({ data, offset, stride, rows: size }: View, floors: Float64Array): boolean {
  for (let row = 0; row < size; row++) {
    const line = offset + row * stride;
    if (!(data[line + row] > floors[row])) return false;
    const pivot = (data[line + row] = Math.sqrt(data[line + row]));
    for (let at = row + 1; at < size; at++) data[line + at] /= pivot;
    for (let later = row + 1; later < size; later++) {
      const [to, factor] = [offset + later * stride, data[line + later]];
      for (let at = later; at < size; at++) data[to + at] -= factor * data[line + at];
    }
  }
  return true;
}

/** Returns whether every pivot was above its floor. */
async function factorBlock(context: Context, block: View, floors: Float64Array): Promise<boolean> {
  if (block.rows <= LARGEST_ELIMINATED) return eliminate(block, floors);
  const half = block.rows >> 1;
  const corner = part(block, 0, 0, half, half);
  const [side, rest] = [part(block, 0, half, half), part(block, half, half)];
  if (!(await factorBlock(context, corner, floors))) return false;
  await solveInPlace(context, flipped(corner), 'lower', side);
  await addProduct(context, rest, flipped(side), side, { factor: -1, upperOnly: true });
  return factorBlock(context, rest, floors.subarray(half));
}

/** Replaces a symmetric matrix by the upper triangular U with UᵀU equal to it. */
async function factorInPlace(context: Context, matrix: Matrix): Promise<Matrix> {
  // A pivot is its diagonal element less a sum, so one this small is only that sum's rounding.
  const noise = 4 * matrix.rows * Number.EPSILON;
  const floors = diagonalOf(matrix).map((value) => noise * Math.abs(value));
  if (!(await factorBlock(context, viewOf(matrix), floors)))
    throw new NotPositiveDefiniteError(matrix.rows);
  clearBelowDiagonal(matrix);
  return matrix;
}

/** The lower triangular L with L * Lᵀ = matrix. */
export async function cholesky(context: Context, matrix: AnyMatrix): Promise<Matrix> {
  return transpose(await factorInPlace(context, symmetricCopy(matrix)));
}

/** X with matrix * X = sides. */
export async function solveSpd(
  context: Context,
  matrix: AnyMatrix,
  sides: AnyMatrix,
): Promise<Matrix> {
  checkSystem(matrix, sides);
  const upper = viewOf(await factorInPlace(context, symmetricCopy(matrix)));
  const solution = toFloat64(sides);
  await solveInPlace(context, flipped(upper), 'lower', viewOf(solution));
  await solveInPlace(context, upper, 'upper', viewOf(solution));
  return solution;
}

/** L⁻¹, where L * Lᵀ is the matrix, which is overwritten. */
async function invertedFactor(context: Context, matrix: Matrix): Promise<Matrix> {
  return invertLower(context, flipped(viewOf(await factorInPlace(context, matrix))));
}

/** Exactly symmetric. */
export async function invertSpd(context: Context, matrix: AnyMatrix): Promise<Matrix> {
  const factor = viewOf(await invertedFactor(context, symmetricCopy(matrix)));
  const size = matrix.rows;
  const inverse = zeros(size, size);
  for (let first = 0; first < size; first += STRIP) {
    // Above row `first`, this strip of the factor is zero.
    await addProduct(
      context,
      part(viewOf(inverse), 0, first, first + STRIP, STRIP),
      flipped(part(factor, first, 0, size, first + STRIP)),
      part(factor, first, first, size, STRIP),
    );
  }
  mirrorUpper(inverse);
  return inverse;
}

/**
 * The upper triangular U with Uᵀ * U = matrix⁻¹. It is the inverted factor of the matrix read
 * backwards, so the inverse is never formed or factored.
 */
export async function inverseCholeskyUpper(context: Context, matrix: AnyMatrix): Promise<Matrix> {
  const backwards = symmetricCopy(matrix);
  backwards.data.reverse();
  const factor = await invertedFactor(context, backwards);
  factor.data.reverse();
  return factor;
}
