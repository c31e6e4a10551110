// Implicit QR steps with Wilkinson's shift: quicker than dividing for a few dozen rows.
import { identity, type Matrix } from './matrix';
import type { Tridiagonal } from './tridiagonalize';

/** Each value takes two or three, and the method always converges. */
const MOST_STEPS_PER_VALUE = 50;

/** The eigenvalue of the 2 x 2 corner ending at `last` that is nearer to its last element. */
function shiftAt({ diagonal, beside }: Tridiagonal, last: number): number {
  const half = (diagonal[last - 1] - diagonal[last]) / 2;
  const square = beside[last - 1] ** 2;
  return diagonal[last] - square / (half + (half < 0 ? -1 : 1) * Math.sqrt(half * half + square));
}

/** Rotates neighbouring rows from `first` to `last`, each time clearing what the one before left. */
function chaseBulge(matrix: Tridiagonal, vectors: Matrix, first: number, last: number): void {
  const { diagonal, beside } = matrix;
  const { data, columns } = vectors;
  let lead = diagonal[first] - shiftAt(matrix, last);
  let bulge = beside[first];
  for (let row = first; row < last; row++) {
    const length = Math.sqrt(lead * lead + bulge * bulge);
    const cos = lead / length;
    const sin = bulge / length;
    if (row > first) beside[row - 1] = length;
    const turn = sin * (diagonal[row + 1] - diagonal[row]) + 2 * cos * beside[row];
    diagonal[row] += sin * turn;
    diagonal[row + 1] -= sin * turn;
    lead = beside[row] = cos * turn - beside[row];
    if (row + 1 < last) {
      bulge = sin * beside[row + 1];
      beside[row + 1] *= cos;
    }
    for (let at = row * columns; at < (row + 1) * columns; at++) {
      const upper = data[at];
      const lower = data[at + columns];
      data[at] = cos * upper + sin * lower;
      data[at + columns] = cos * lower - sin * upper;
    }
  }
}

/** Leaves the eigenvalues on the diagonal, and returns their eigenvectors as rows. */
export function diagonalizeSmall(matrix: Tridiagonal, noise: number): Matrix {
  const vectors = identity(matrix.diagonal.length);
  const isJoinedAbove = (row: number): boolean =>
    row > 0 && Math.abs(matrix.beside[row - 1]) > noise;
  for (let last = vectors.rows - 1; last > 0; last--) {
    for (let step = 0; isJoinedAbove(last); step++) {
      if (step === MOST_STEPS_PER_VALUE) throw new Error('An eigenvalue did not converge.');
      let first = last;
      while (isJoinedAbove(first)) first--;
      chaseBulge(matrix, vectors, first, last);
    }
  }
  return vectors;
}
