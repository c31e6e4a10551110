import type { Context } from '../context';
import { PRIVATE_START, withPrivateKernels } from './kernels';
import { rowOf, type Matrix } from './matrix';
import { pace } from './pace';
import { makeReflector } from './reflectors';

export interface Tridiagonal {
  diagonal: Float64Array;
  /** Element i joins rows i and i + 1. */
  beside: Float64Array;
}

/**
 * Reduces a symmetric matrix, scaled to about 1, by reflections on both sides. Row i of the matrix
 * is left holding reflector i, which starts in column i + 1.
 *
 * A step needs the product of the remaining block with its reflector, and then updates that block.
 * Memory is the limit, so each update waits for the next step's product, and they share one pass.
 */
export function tridiagonalize(context: Context, matrix: Matrix): Promise<Tridiagonal> {
  const size = matrix.rows;
  // An odd number of cache lines keeps rows from competing for the same place in the cache.
  const stride = (Math.ceil(size / 8) | 1) * 8;
  return withPrivateKernels((size + 4) * stride * 8, async (kernels) => {
    const lineAt = (row: number): Float64Array =>
      new Float64Array(kernels.memory.buffer, PRIVATE_START + row * stride * 8, size);
    for (let row = 0; row < size; row++) lineAt(row).set(rowOf(matrix, row).subarray(row), row);
    const [v, w, u, y] = [0, 1, 2, 3].map((index) => lineAt(size + index).fill(0));
    const pointers = [v.byteOffset, w.byteOffset, u.byteOffset, y.byteOffset] as const;
    const [diagonal, beside] = [new Float64Array(size), new Float64Array(size)];

    const step = (row: number): void => {
      const [line, next] = [lineAt(row), row + 1];
      for (let at = row; at < size; at++) u[at] = line[at] - (v[row] * w[at] + w[row] * v[at]);
      diagonal[row] = u[row];
      u[row] = 0;
      if (next < size) beside[row] = makeReflector(u.subarray(next));
      matrix.data.set(u, row * size);
      y.fill(0);
      kernels.updateAndMultiply(PRIVATE_START, stride, next, size, ...pointers);
      let overlap = 0;
      for (let at = next; at < size; at++) overlap += y[at] * u[at];
      for (let at = next; at < size; at++) w[at] = y[at] - (overlap / 2) * u[at];
      v.set(u);
    };
    for (let row = 0; row < size; row++) {
      step(row);
      await pace(context, 2 * (size - row) ** 2);
    }
    return { diagonal, beside };
  });
}
