import { runOn, type Context } from '../context';
import { defineTask, stopIfCancelled } from '../tasks';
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
 * Yields the multiplications of each step.
 */
function reduce(matrix: Matrix, { diagonal, beside }: Tridiagonal): Generator<number> {
  const size = matrix.rows;
  // An odd number of cache lines keeps rows from competing for the same place in the cache.
  const stride = (Math.ceil(size / 8) | 1) * 8;
  return withPrivateKernels((size + 4) * stride * 8, function* (kernels) {
    const lineAt = (row: number): Float64Array =>
      new Float64Array(kernels.memory.buffer, PRIVATE_START + row * stride * 8, size);
    for (let row = 0; row < size; row++) lineAt(row).set(rowOf(matrix, row).subarray(row), row);
    const [v, w, u, y] = [0, 1, 2, 3].map((index) => lineAt(size + index).fill(0));
    const pointers = [v.byteOffset, w.byteOffset, u.byteOffset, y.byteOffset] as const;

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
      yield 2 * (size - row) ** 2;
    }
  });
}

function emptyFor({ rows }: Matrix): Tridiagonal {
  return { diagonal: new Float64Array(rows), beside: new Float64Array(rows) };
}

const reduceOnThread = defineTask('tridiagonalize', (matrix: Matrix) => {
  const found = emptyFor(matrix);
  const steps = reduce(matrix, found);
  while (!steps.next().done) stopIfCancelled();
  return { found, reflectors: matrix.data };
});

/** Smaller ones are not worth the copies, and larger ones would show no progress for too long. */
const THREADED_SIDES = { least: 256, most: 2048 };

/** The runtime's threads cannot help here, so one of the pool's leaves this one to other work. */
export async function tridiagonalize(context: Context, matrix: Matrix): Promise<Tridiagonal> {
  const size = matrix.rows;
  if (context.pool.size > 1 && size >= THREADED_SIDES.least && size <= THREADED_SIDES.most) {
    const { found, reflectors } = await runOn(context, reduceOnThread, matrix);
    matrix.data.set(reflectors);
    await pace(context, (2 / 3) * size ** 3);
    return found;
  }
  const found = emptyFor(matrix);
  for (const multiplications of reduce(matrix, found)) await pace(context, multiplications);
  return found;
}
