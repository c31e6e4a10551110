import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { symmetricEigen } from '../../src/compute/linalg';
import { expectValues, QUICK } from '../support/numbers';
import {
  awkwardValue,
  context,
  expectFalling,
  expectMatrix,
  expectOrthonormalRows,
  eye,
  fromRows,
  largest,
  mapped,
  random,
  symmetric,
  tabulate,
  times,
  turned,
  withSpectrum,
} from './support';

async function checkEigen(matrix, count = matrix.rows) {
  const { values, vectors } = await symmetricEigen(context, matrix, count);
  expect(values.length).toBe(count);
  expectFalling(values);
  expectOrthonormalRows(vectors);
  const stretched = mapped(vectors, (value, row) => value * values[row]);
  expectMatrix(times(vectors, matrix), stretched, 1e-14 * matrix.rows * largest(matrix));
  return values;
}

function tridiagonal(size, diagonal, beside) {
  return tabulate(size, size, (i, j) =>
    i === j ? diagonal(i) : Math.abs(i - j) === 1 ? beside(Math.min(i, j)) : 0,
  );
}

describe('symmetric eigenpairs', () => {
  test('are found at any small size, all or the largest few', async () => {
    const property = fc.asyncProperty(fc.nat(70), fc.nat(), async (size, seed) => {
      const [matrix, count] = [symmetric(size, seed), seed % (size + 1)];
      expectValues(await checkEigen(matrix, count), (await checkEigen(matrix)).slice(0, count));
    });
    await fc.assert(property, QUICK);
  });

  test('have the values that a matrix was made from', async () => {
    const signed = fc
      .tuple(awkwardValue, fc.constantFrom(1, -1))
      .map(([size, sign]) => size * sign);
    const spectra = fc.array(signed, { minLength: 1, maxLength: 80, size: 'max' });
    const property = fc.asyncProperty(spectra, fc.nat(999), async (values, seed) => {
      const matrix = withSpectrum(values.length, values.length, values, seed, seed);
      expectValues(
        await checkEigen(matrix),
        values.toSorted((a, b) => b - a),
        1e-13,
      );
    });
    await fc.assert(property, QUICK);
  });

  test('of the second difference are the known cosines', async () => {
    const values = await checkEigen(
      tridiagonal(
        100,
        () => 2,
        () => -1,
      ),
    );
    expectValues(
      values,
      values.map((_, k) => 2 + 2 * Math.cos(((k + 1) * Math.PI) / 101)),
      1e-14,
    );
  });

  const few = random(3, 70, 1);
  test.each([
    ['1 x 1', fromRows([[-3]])],
    ['zero', mapped(eye(9), () => 0)],
    ['identity', eye(33)],
    ['constant', mapped(eye(90), () => 1)],
    ['rank 3', times(turned(few), few)],
    ['Hilbert', tabulate(60, 60, (i, j) => 1 / (i + j + 1))],
    [
      'glued Wilkinson',
      tridiagonal(
        105,
        (i) => Math.abs((i % 21) - 10),
        (i) => (i % 21 === 20 ? 1e-9 : 1),
      ),
    ],
    ['graded', mapped(symmetric(50, 1), (value, i, j) => value * 10 ** (-4 * (i + j)))],
    ['huge', mapped(symmetric(20, 1), (value) => value * 1e300)],
    ['tiny', mapped(symmetric(20, 1), (value) => value * 1e-300)],
    ['several blocks wide', symmetric(261, 1)],
  ])('are found for a matrix that is %s', async (_name, matrix) => {
    await checkEigen(matrix);
  });

  test('are refused for a matrix that is not symmetric, or a count that it lacks', async () => {
    await expect(symmetricEigen(context, random(3, 3, 1))).rejects.toThrow('not symmetric');
    await expect(symmetricEigen(context, eye(3), 4)).rejects.toThrow('from 0 to 3, not 4');
  });
});
