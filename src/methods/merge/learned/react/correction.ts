// W = (Σ p_t A_t)(Σ p_t C_t)⁻¹, and what is measured of a preference. All in float64.
import type { Context } from '../../../../compute/context';
import {
  addScaled,
  identity,
  innerProduct,
  mapped,
  multiply,
  solveSpd,
  svd,
  transpose,
  zeros,
  type AnyMatrix,
  type Matrix,
} from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';

/** One task's: A = S + beta Q and C = G + beta I. */
export interface Statistics {
  a: Matrix;
  c: Matrix;
}

/** Where features leave the rotation open, this picks the one nearest to the identity. */
const TIE_BREAK = 1e-6;

/** `cross` is the sum of expert feature * merged featureᵀ, and `gram` that of merged * mergedᵀ. */
export async function statisticsOf(
  context: Context,
  cross: Matrix,
  gram: Matrix,
  beta: number,
): Promise<Statistics> {
  const unit = identity(gram.rows);
  const plus = (matrix: Matrix, other: Matrix, factor: number): Matrix =>
    mapped(matrix, (value, at) => value + factor * other.data[at]);
  const nudge = TIE_BREAK * Math.sqrt(innerProduct(cross.data, cross.data)) || 1;
  const { u, vt } = await svd(context, plus(cross, unit, nudge));
  return { a: plus(cross, await multiply(context, u, vt), beta), c: plus(gram, unit, beta) };
}

export function normalised(preference: number[]): number[] {
  return preference.map((share) => share / sum(preference));
}

/** `reader` * W. Solving for a head's few rows is much quicker than for W itself. */
export async function correction(
  context: Context,
  tasks: Statistics[],
  preference: number[],
  reader?: AnyMatrix,
): Promise<Matrix> {
  const width = tasks[0].c.rows;
  const [a, c] = [zeros(width, width), zeros(width, width)];
  normalised(preference).forEach((share, task) => {
    addScaled(a, tasks[task].a, share);
    addScaled(c, tasks[task].c, share);
  });
  const sides = reader ? await multiply(context, reader, a) : a;
  return transpose(await solveSpd(context, c, transpose(sides)));
}

const LEAST_SHORTFALL = 1e-6;

/** 1 where each task's shortfall is in inverse proportion to its preference. */
export function uniformity(retained: number[], preference: number[]): number {
  const shortfalls = retained.map((a, task) => preference[task] * Math.max(LEAST_SHORTFALL, 1 - a));
  return (
    1 - sum(normalised(shortfalls).map((q) => (q > 0 ? q * Math.log(retained.length * q) : 0)))
  );
}

/** The area of the union of the boxes from the origin to each point. */
export function hypervolume(points: [number, number][]): number {
  let [area, covered] = [0, 0];
  for (const [x, y] of points.toSorted((a, b) => b[0] - a[0])) {
    area += x * Math.max(0, y - covered);
    covered = Math.max(covered, y);
  }
  return area;
}
