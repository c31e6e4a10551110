// An adapter's first A: orthonormal rows that the other tasks' activations barely reach.
import type { Context } from '../../../../compute/context';
import {
  gram,
  innerProduct,
  mapped,
  matrixOf,
  multiply,
  multiplyAdd,
  qr,
  rowsOf,
  svd,
  symmetricEigen,
  toFloat64,
  transpose,
  type AnyMatrix,
  type Matrix,
} from '../../../../compute/linalg';
import { gaussians } from '../../../../compute/random';

/** Singular values below this share of the largest belong to the null space. */
const NULL_BELOW = 1e-9;

/** The eigenvectors with the smallest eigenvalues. */
export async function clearOfMoment(
  context: Context,
  moment: Matrix,
  rank: number,
): Promise<Matrix> {
  const { vectors } = await symmetricEigen(context, moment);
  return rowsOf(vectors, moment.rows - rank, rank);
}

/** Random, and at right angles to every row of `means` where there is room for that. */
export async function clearOfMeans(
  context: Context,
  means: Matrix,
  rank: number,
  random: () => number,
): Promise<Matrix> {
  const width = means.columns;
  const draws = toFloat64(matrixOf(rank, width, gaussians(rank * width, random)));
  if (means.rows > 0) {
    const { values, vt } = await svd(context, means);
    const used = rowsOf(vt, 0, values.filter((value) => value > NULL_BELOW * values[0]).length);
    if (width - used.rows < rank) return clearOfMoment(context, await gram(context, means), rank);
    const along = await multiply(context, draws, used, { transposeRight: true });
    await multiplyAdd(context, draws, along, used, { factor: -1 });
  }
  return transpose((await qr(context, transpose(draws))).q);
}

/** How far training moved A, after the rotation that best takes it back. */
export async function movementOf(
  context: Context,
  first: AnyMatrix,
  last: AnyMatrix,
): Promise<number> {
  const { u, vt } = await svd(
    context,
    await multiply(context, first, last, { transposeRight: true }),
  );
  const back = await multiply(context, await multiply(context, u, vt), last);
  const { data } = mapped(back, (value, at) => value - first.data[at]);
  return Math.sqrt(innerProduct(data, data) / innerProduct(first.data, first.data));
}
