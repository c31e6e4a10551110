import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  cholesky,
  diagonalOf,
  inverseCholeskyUpper,
  invertSpd,
  multiply,
  NotPositiveDefiniteError,
  solveSpd,
  solveTriangular,
} from '../../src/compute/linalg';
import { QUICK } from '../support/numbers';
import {
  context,
  expectMatrix,
  expectTriangular,
  eye,
  fromRows,
  mapped,
  positiveDefinite,
  random,
  times,
  turned,
} from './support';

async function checkAll(size, seed, product) {
  const [matrix, sides] = [positiveDefinite(size, seed), random(size, 5, seed)];
  const lower = await cholesky(context, matrix);
  expectTriangular(lower, 'lower');
  expectMatrix(await product(lower, turned(lower)), matrix, 1e-12);
  expectMatrix(await product(matrix, await solveSpd(context, matrix, sides)), sides, 1e-12);
  const inverse = await invertSpd(context, matrix);
  expectMatrix(await product(matrix, inverse), eye(size), 1e-12);
  const upper = await inverseCholeskyUpper(context, matrix);
  expectTriangular(upper, 'upper');
  expectMatrix(await product(turned(upper), upper), inverse, 1e-13);
  expect([...diagonalOf(lower), ...diagonalOf(upper)].every((value) => value > 0)).toBe(true);
}

describe('positive definite matrices', () => {
  test('are factored, solved and inverted at any small size', async () => {
    const property = fc.asyncProperty(fc.nat(70), fc.nat(), (size, seed) =>
      checkAll(size, seed, times),
    );
    await fc.assert(property, QUICK);
  });

  test('are factored, solved and inverted across strips', async () => {
    await checkAll(601, 1, (left, right) => multiply(context, left, right));
  });

  test('may have rows of very different scale', async () => {
    const matrix = positiveDefinite(41, 1);
    const scale = (index) => 10 ** (5 * (index - 20));
    const scaled = mapped(matrix, (value, row, column) => value * (scale(row) * scale(column)));
    const lower = mapped(await cholesky(context, scaled), (value, row) => value / scale(row));
    expectMatrix(lower, await cholesky(context, matrix), 1e-13);
  });

  const few = random(59, 60, 1);
  test.each([
    ['zero', fromRows([[0]])],
    ['negative', fromRows([[-1]])],
    ['indefinite', mapped(eye(50), (value, row) => (row === 40 ? -value : value))],
    ['constant', mapped(eye(2), () => 0.7)],
    ['rank-deficient', times(turned(few), few)],
  ])('do not include a %s one', async (_name, matrix) => {
    const solve = (how, system) => solveSpd(how, system, system);
    for (const routine of [cholesky, invertSpd, inverseCholeskyUpper, solve])
      await expect(routine(context, matrix)).rejects.toBeInstanceOf(NotPositiveDefiniteError);
  });

  test('must be square and symmetric', async () => {
    await expect(cholesky(context, random(2, 3, 1))).rejects.toThrow('not square');
    await expect(cholesky(context, random(3, 3, 1))).rejects.toThrow('not symmetric');
    await expect(solveSpd(context, eye(2), eye(3))).rejects.toThrow('2 equations');
  });
});

describe('triangular systems', () => {
  test('are solved from the named triangle alone', async () => {
    const triangles = fc.constantFrom('lower', 'upper');
    const cases = fc.tuple(fc.nat(60), fc.nat(9), triangles, fc.boolean());
    const property = fc.asyncProperty(cases, async ([size, count, triangle, transpose]) => {
      const [full, sides] = [positiveDefinite(size, count), random(size, count, size)];
      const system = mapped(full, (value, row, column) =>
        (triangle === 'lower' ? column <= row : column >= row) ? value : 0,
      );
      const solution = await solveTriangular(context, full, sides, { triangle, transpose });
      expectMatrix(times(transpose ? turned(system) : system, solution), sides, 1e-13);
    });
    await fc.assert(property, QUICK);
  });

  test('are refused with a zero on the diagonal', async () => {
    const system = mapped(eye(3), (value, row) => (row === 1 ? 0 : value));
    const solving = solveTriangular(context, system, eye(3), { triangle: 'lower' });
    await expect(solving).rejects.toThrow('singular in row 1');
  });
});
