// The steps that TSV-M and the routed merge built on it share.
import type { Context } from '../../../compute/context';
import {
  gramOf,
  gramSvd,
  randomizedSvd,
  rowsOf,
  scaleRows,
  symmetricEigen,
  transpose,
  upright,
  viewOf,
  type GramSvd,
  type Matrix,
} from '../../../compute/linalg';
import type { Sides } from './layers';

/** Unit vectors that come this near to cancelling are dependent, up to float32's rounding. */
const SMALLEST_INDEPENDENT = 1e-5;

export function rankOf({ outputs, inputs }: Sides, experts: number, cap = Infinity): number {
  return Math.min(Math.floor(Math.min(outputs, inputs) / experts), cap);
}

/** The singular values of a change, and `k` vectors of its shorter side. */
export async function decompose(
  context: Context,
  change: Matrix<Float32Array>,
  k: number,
  seed: number | undefined,
): Promise<GramSvd> {
  if (seed === undefined) return gramSvd(context, upright(viewOf(change)), k);
  const { u, values, vt } = await randomizedSvd(context, change, k, { seed: seed >>> 0 });
  return { values, vectors: change.columns > change.rows ? transpose(u) : vt };
}

/**
 * (AᵀA)^(-1/2) from AᵀA: A times it is the nearest matrix with orthonormal columns. Where columns
 * are dependent there are many, and the directions in which they differ are left out.
 */
export async function whitening(context: Context, overlaps: Matrix): Promise<Matrix> {
  const { values, vectors } = await symmetricEigen(context, overlaps);
  const kept = values.filter((value) => value > SMALLEST_INDEPENDENT ** 2);
  const halves = scaleRows(rowsOf(vectors, 0, kept.length), (row) => kept[row] ** -0.25);
  return gramOf(context, viewOf(halves));
}
