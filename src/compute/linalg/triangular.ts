import type { Context } from '../context';
import {
  checkFinite,
  checkSquare,
  diagonalOf,
  identity,
  toFloat64,
  type AnyMatrix,
  type Matrix,
} from './matrix';
import { addProduct } from './product';
import { flipped, indexIn, part, viewOf, type AnyView, type View } from './view';

export type Triangle = 'lower' | 'upper';

/** Larger systems are halved, which leaves nearly all the work to products. */
const LARGEST_SUBSTITUTED = 12;
/** Columns of an inverse that are solved for together. */
const STRIP = 512;

function substitute(system: AnyView, triangle: Triangle, sides: View): void {
  const { data, offset, stride, rows, columns } = sides;
  for (let step = 0; step < rows; step++) {
    const row = triangle === 'lower' ? step : rows - 1 - step;
    const to = offset + row * stride;
    const firstKnown = triangle === 'lower' ? 0 : row + 1;
    for (let known = firstKnown; known < firstKnown + step; known++) {
      const factor = system.data[indexIn(system, row, known)];
      const from = offset + known * stride;
      for (let at = 0; at < columns; at++) data[to + at] -= factor * data[from + at];
    }
    const pivot = system.data[indexIn(system, row, row)];
    for (let at = 0; at < columns; at++) data[to + at] /= pivot;
  }
}

/** Replaces `sides` by system⁻¹ * sides, unchecked. Reads only the given triangle. */
export async function solveInPlace(
  context: Context,
  system: AnyView,
  triangle: Triangle,
  sides: View,
): Promise<void> {
  if (system.rows <= LARGEST_SUBSTITUTED) return substitute(system, triangle, sides);
  const half = system.rows >> 1;
  const top = { start: 0, size: half };
  const bottom = { start: half, size: system.rows - half };
  const [early, late] = triangle === 'lower' ? [top, bottom] : [bottom, top];
  const block = (rows: typeof top, columns: typeof top): AnyView =>
    part(system, rows.start, columns.start, rows.size, columns.size);
  const [solved, rest] = [early, late].map(({ start, size }) => part(sides, start, 0, size));
  await solveInPlace(context, block(early, early), triangle, solved);
  await addProduct(context, rest, block(late, early), solved, { factor: -1 });
  await solveInPlace(context, block(late, late), triangle, rest);
}

/** Unchecked. The inverse is lower triangular too, so its zeros are not solved for. */
export async function invertLower(context: Context, lower: AnyView): Promise<Matrix> {
  const inverse = identity(lower.rows);
  for (let first = 0; first < lower.rows; first += STRIP) {
    const strip = part(viewOf(inverse), first, first, lower.rows, STRIP);
    await solveInPlace(context, part(lower, first, first), 'lower', strip);
  }
  return inverse;
}

export function checkSystem(system: AnyMatrix, sides: AnyMatrix): void {
  checkSquare(system);
  if (sides.rows !== system.rows)
    throw new RangeError(`${system.rows} equations cannot have ${sides.rows} rows on the right.`);
  checkFinite(sides);
}

/** X with system * X = sides, or with systemᵀ * X = sides. `triangle` is the one that is stored. */
export async function solveTriangular(
  context: Context,
  system: AnyMatrix,
  sides: AnyMatrix,
  { triangle, transpose = false }: { triangle: Triangle; transpose?: boolean },
): Promise<Matrix> {
  checkSystem(system, sides);
  checkFinite(system);
  const zero = diagonalOf(system).indexOf(0);
  if (zero >= 0) throw new RangeError(`The triangular matrix is singular in row ${zero}.`);
  const solution = toFloat64(sides);
  const view = transpose ? flipped(viewOf(system)) : viewOf(system);
  const isLower = (triangle === 'lower') !== transpose;
  await solveInPlace(context, view, isLower ? 'lower' : 'upper', viewOf(solution));
  return solution;
}
