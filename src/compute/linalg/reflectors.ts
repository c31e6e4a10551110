// Householder reflections I - v vᵀ, each kept as its v: of length √2, or zero for no reflection.
import type { Context } from '../context';
import { scaleInPlace } from './matrix';
import { addProduct, gramOf, productOf } from './product';
import { solveInPlace } from './triangular';
import { flipped, part, viewOf, type View } from './view';

/** Reflections that are applied together, as products. */
export const REFLECTOR_BLOCK = 128;

/** Callers scale their data to about 1. Squares near this are noise, and soon would underflow. */
const NEGLIGIBLE_SQUARES = 1e-200;

/** Replaces a vector by the v that reflects it onto the first axis, and returns where it lands. */
export function makeReflector(vector: Float64Array): number {
  const head = vector[0];
  let tail = 0;
  for (let at = 1; at < vector.length; at++) tail += vector[at] * vector[at];
  if (tail < NEGLIGIBLE_SQUARES) {
    vector.fill(0);
    return head;
  }
  const length = Math.sqrt(head * head + tail);
  const image = head > 0 ? -length : length;
  vector[0] -= image;
  scaleInPlace(vector, 1 / Math.sqrt(length * (length + Math.abs(head))));
  return image;
}

function reflectOneByOne(target: View, reflectors: View, backwards: boolean): void {
  const [x, v, length] = [target.data, reflectors.data, target.columns];
  for (let row = 0; row < target.rows; row++) {
    const to = target.offset + row * target.stride;
    for (let step = 0; step < reflectors.rows; step++) {
      const index = backwards ? reflectors.rows - 1 - step : step;
      const from = reflectors.offset + index * reflectors.stride;
      let overlap = 0;
      for (let at = 0; at < length; at++) overlap += x[to + at] * v[from + at];
      for (let at = 0; at < length; at++) x[to + at] -= overlap * v[from + at];
    }
  }
}

/** With no more rows on one side, or multiplications in all, products cost more than they save. */
const ONE_BY_ONE = { rows: 4, multiplications: 2 ** 14 };

/** Reflects each row of `target` in each row of `reflectors` in turn. */
export async function reflectRows(
  context: Context,
  target: View,
  reflectors: View,
  { backwards = false } = {},
): Promise<void> {
  if (
    Math.min(reflectors.rows, target.rows) <= ONE_BY_ONE.rows ||
    reflectors.rows * target.rows * target.columns <= ONE_BY_ONE.multiplications
  )
    return reflectOneByOne(target, reflectors, backwards);
  // How much of each v a row loses depends on what it lost before: a triangular system.
  const overlaps = await gramOf(context, flipped(reflectors));
  for (let at = 0; at < overlaps.rows; at++) overlaps.data[at * overlaps.rows + at] = 1;
  const amounts = viewOf(await productOf(context, reflectors, flipped(target)));
  await solveInPlace(context, viewOf(overlaps), backwards ? 'upper' : 'lower', amounts);
  await addProduct(context, target, flipped(amounts), reflectors, { factor: -1 });
}

/**
 * Undoes a reduction whose reflector i is zero before column i. If row i of `target` is too, say
 * so with `isUpper`, and the rows that a block leaves alone are passed over.
 */
export async function undoReflections(
  context: Context,
  target: View,
  reflectors: View,
  { isUpper = false } = {},
): Promise<void> {
  for (let block = Math.ceil(reflectors.rows / REFLECTOR_BLOCK) - 1; block >= 0; block--) {
    const first = block * REFLECTOR_BLOCK;
    await reflectRows(
      context,
      part(target, isUpper ? first : 0, first),
      part(reflectors, first, first, REFLECTOR_BLOCK),
      { backwards: true },
    );
  }
}
