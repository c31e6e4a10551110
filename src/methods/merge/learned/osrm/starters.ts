// An adapter's first A: orthonormal rows that the other tasks' activations barely reach.
import type { Part } from '../../../../checkpoint/parts';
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
  toFloat32,
  toFloat64,
  transpose,
  zeros,
  type AnyMatrix,
  type Matrix,
} from '../../../../compute/linalg';
import { gaussians, randomFrom, seedFor } from '../../../../compute/random';
import type { Adapter } from '../../../../train/lora';
import type { Layer } from '../layers';
import type { Studio } from '../lesson';
import { meanName, othersMoment } from './interference';
import type { OsrmParameters } from './learn';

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

/** `statistics` are by task. */
export async function starterOf(
  { context, seed }: Studio,
  statistics: Part<unknown>[],
  task: number,
  layer: Layer,
  { avoid, rank }: OsrmParameters,
): Promise<Adapter> {
  const others = avoid === 'means' ? statistics.toSpliced(task, 1) : [];
  const means = Float64Array.from(others.flatMap((part) => [...part.floats(meanName(layer))]));
  const random = randomFrom(seedFor(seed, task, layer.name));
  const a = await (avoid === 'moment'
    ? clearOfMoment(context, othersMoment(statistics, task, layer), rank)
    : clearOfMeans(context, matrixOf(others.length, layer.inputs, means), rank, random));
  return { a: toFloat32(a), b: toFloat32(zeros(layer.outputs, rank)) };
}
