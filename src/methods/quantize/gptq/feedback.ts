// How much of each weight's rounding error the later weights of its channel take on.
//
// The paper updates the weights by the Cholesky factor of H⁻¹. With H = R Rᵀ and R upper triangular,
// that factor is R⁻¹, and its updates add up to shifting weight k by the sum of
// (w[j] - rounded[j]) * R[j][k] / R[k][k] over j < k. So nothing has to be inverted.
import type { Context } from '../../../compute/context';
import {
  cholesky,
  descendingOrder,
  diagonalOf,
  matrixOf,
  NotPositiveDefiniteError,
  type AnyMatrix,
  type Matrix,
} from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import type { GptqParameters } from './index';

export interface Feedback {
  /** The columns in the order they are rounded. */
  order: Int32Array;
  /** From the column rounded at one step (a row) to that of a later step. Zero elsewhere. */
  shares: Matrix<Float32Array>;
  /** What it took, which may be more than was asked for. */
  damping: number;
}

/** Less than this is lost in the rounding of float32 sums. */
const LEAST_RAISED_DAMPING = 1e-6;

/** Last step first, so that its lower Cholesky factor is R read backwards. */
function dampedBackwards(hessian: AnyMatrix, order: Int32Array, added: number): Matrix {
  const size = order.length;
  const backwards = order.toReversed();
  const data = new Float64Array(size * size);
  for (let row = 0; row < size; row++) {
    const [from, to] = [backwards[row] * size, row * size];
    for (let at = 0; at < size; at++) data[to + at] = hessian.data[from + backwards[at]];
    // An input that is always zero takes and gives no feedback, so it is rounded plainly.
    data[to + row] = data[to + row] === 0 ? 1 : data[to + row] + added;
  }
  return matrixOf(size, size, data);
}

function sharesOf(backwards: Matrix): Matrix<Float32Array> {
  const { rows: size, data } = backwards;
  const pivots = diagonalOf(backwards).reverse();
  const shares = new Float32Array(size * size);
  for (let step = 0; step < size; step++) {
    for (let later = step + 1; later < size; later++) {
      const at = step * size + later;
      shares[at] = data[data.length - 1 - at] / pivots[later];
    }
  }
  return matrixOf(size, size, shares);
}

export async function feedbackOf(
  context: Context,
  hessian: AnyMatrix,
  { damping, act_order: largestFirst }: GptqParameters,
): Promise<Feedback> {
  const diagonal = diagonalOf(hessian);
  const order = Int32Array.from(largestFirst ? descendingOrder(diagonal) : diagonal.keys());
  const mean = sum(diagonal) / diagonal.length;
  for (; ; damping = Math.max(10 * damping, LEAST_RAISED_DAMPING)) {
    try {
      const factor = await cholesky(context, dampedBackwards(hessian, order, damping * mean));
      return { order, shares: sharesOf(factor), damping };
    } catch (error) {
      if (!(error instanceof NotPositiveDefiniteError) || damping >= 1) throw error;
    }
  }
}
