// A correction: the ridge regression of a module's error on its input, cut to a low rank.
import type { Context } from '../../../compute/context';
import {
  diagonalOf,
  GramAccumulator,
  matrixOf,
  multiply,
  solveSpd,
  svd,
  symmetricEigen,
  toFloat64,
  type AnyMatrix,
  type Matrix,
} from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import type { Correction } from '../model/types';
import type { TaptqParameters } from './parameters';

/** Of the inputs' mean square: what centring may have lost to rounding. */
const LEAST_DAMPING = 1e-12;

function centre({ rows, columns, data }: Matrix, left: Float64Array, right: Float64Array): void {
  for (let row = 0; row < rows; row++)
    for (let column = 0; column < columns; column++)
      data[row * columns + column] -= left[row] * right[column];
}

/** Both have a row per token. */
export async function fitCorrection(
  context: Context,
  inputs: AnyMatrix,
  errors: AnyMatrix,
  { rank: asked, rank_cut: cut, ridge }: Pick<TaptqParameters, 'rank' | 'rank_cut' | 'ridge'>,
): Promise<Pick<Correction, 'down' | 'up' | 'bias'>> {
  const width = inputs.columns;
  const accumulator = new GramAccumulator(width, { targetColumns: errors.columns });
  await accumulator.add(context, inputs, errors);
  const { count, gram, cross, columnSums, targetSums } = await accumulator.sums(context);
  const [inputMeans, errorMeans] = [columnSums, targetSums].map((sums) =>
    sums.map((total) => total / count),
  );
  const floor = (LEAST_DAMPING * sum(diagonalOf(gram))) / width || 1;
  centre(gram, columnSums, inputMeans);
  centre(cross, columnSums, errorMeans);

  const damped = toFloat64(gram);
  const damping = Math.max(floor, (ridge * sum(diagonalOf(gram))) / width);
  for (let at = 0; at < width; at++) damped.data[at * width + at] += damping;
  // [inputs, outputs], so that the predicted error is x * full.
  const full = await solveSpd(context, damped, cross);

  // Either cut keeps some directions of the output, and projects the regression onto them.
  const rank = Math.min(asked, width, errors.columns);
  let up: Matrix;
  if (cut === 'svd') up = (await svd(context, full, rank)).vt;
  else {
    const spread = await multiply(context, gram, full);
    const predicted = await multiply(context, full, spread, { transposeLeft: true });
    up = (await symmetricEigen(context, predicted, rank)).vectors;
  }
  const down = await multiply(context, full, up, { transposeRight: true });

  // The bias of the full regression no longer fits what is left of it.
  const narrow = await multiply(context, matrixOf(1, width, inputMeans), down);
  const explained = await multiply(context, narrow, up);
  return {
    down: Float32Array.from(down.data),
    up: Float32Array.from(up.data),
    bias: Float32Array.from(errorMeans, (mean, at) => mean - explained.data[at]),
  };
}
