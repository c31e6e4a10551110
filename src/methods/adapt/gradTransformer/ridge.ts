// The linear reference translator.
import type { Context } from '../../../compute/context';
import {
  diagonalOf,
  matrixOf,
  multiply,
  rowOf,
  solveSpd,
  stackRows,
  type Matrix,
} from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { meanOf, plus, type Pair } from './packing';

export function centredRows(rows: Float32Array[], mean: Float32Array): Matrix {
  return stackRows(rows.map((row) => matrixOf(1, row.length, plus(row, mean, -1))));
}

/** mean(y) + Yc^T (Xc Xc^T + rho I)^-1 Xc (x - mean(x)), for each query x. */
export async function ridge(
  pairs: Pair<Float32Array>[],
  queries: Float32Array[],
  context: Context,
  rho?: number,
): Promise<Float32Array[]> {
  const [xs, ys] = [pairs.map(({ small }) => small), pairs.map(({ large }) => large)];
  const [xMean, yMean] = [meanOf(xs), meanOf(ys)];
  const [x, n] = [centredRows(xs, xMean), pairs.length];
  const kernel = await multiply(context, x, x, { transposeRight: true });
  rho ??= (0.01 * sum(diagonalOf(kernel))) / n;
  for (let at = 0; at < n; at++) kernel.data[at * n + at] += rho;
  const likeness = await multiply(context, x, centredRows(queries, xMean), {
    transposeRight: true,
  });
  const shares = await solveSpd(context, kernel, likeness);
  const found = await multiply(context, shares, centredRows(ys, yMean), { transposeLeft: true });
  return queries.map((_, at) => plus(Float32Array.from(rowOf(found, at)), yMean));
}
