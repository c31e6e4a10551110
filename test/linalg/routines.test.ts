// What every routine promises.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import * as linalg from '../../src/compute/linalg';
import { CancelledError, InputError } from '../../src/protocol/errors';
import { expectValues } from '../support/numbers';
import {
  context,
  expectMatrix,
  fromRows,
  mapped,
  positiveDefinite,
  turned,
  withThreads,
} from './support';

const { cholesky, gram, inverseCholeskyUpper, invertSpd, qr, svd, symmetricEigen } = linalg;
const ROUTINES = Object.entries({
  cholesky,
  gram,
  inverseCholeskyUpper,
  invertSpd,
  qr,
  svd,
  symmetricEigen,
  multiply: (how, matrix) => linalg.multiply(how, matrix, matrix),
  randomizedSvd: (how, matrix) => linalg.randomizedSvd(how, matrix, 30),
  solveSpd: (how, matrix) => linalg.solveSpd(how, matrix, matrix),
  solveTriangular: (how, matrix) =>
    linalg.solveTriangular(how, matrix, matrix, { triangle: 'upper' }),
});

function arraysIn(result) {
  if (ArrayBuffer.isView(result)) return [result];
  return typeof result === 'object' ? Object.values(result).flatMap(arraysIn) : [];
}

function bytesIn(result) {
  return Buffer.concat(arraysIn(result).map(({ buffer }) => new Uint8Array(buffer)));
}

const large = positiveDefinite(520, 1);

describe.each(ROUTINES)('%s', (_name, routine) => {
  test('gives the same bytes at any thread count, and leaves its input alone', async () => {
    const matrix = positiveDefinite(270, 1);
    const before = bytesIn(matrix);
    const alone = bytesIn(await routine(context, matrix));
    expect(alone.length).toBeGreaterThan(0);
    expect(bytesIn(await routine(withThreads(5), matrix)).equals(alone)).toBe(true);
    expect(bytesIn(matrix).equals(before)).toBe(true);
  });

  test('lets a cancel in', async () => {
    const controller = new AbortController();
    setImmediate(() => controller.abort());
    const running = routine({ ...context, signal: controller.signal }, large);
    await expect(running).rejects.toBeInstanceOf(CancelledError);
  });

  test.each([NaN, -Infinity])('refuses %d', async (bad) => {
    const matrix = mapped(positiveDefinite(50, 1), (value, i, j) =>
      i === 7 && j === 2 ? bad : value,
    );
    const running = routine(context, matrix);
    await expect(running).rejects.toBeInstanceOf(InputError);
    await expect(running).rejects.toThrow(`${bad} in row 7, column 2`);
  });
});

test('the results are those of NumPy', async () => {
  const file = new URL('../fixtures/linalg/numpy.json', import.meta.url);
  const {
    eigenvalues,
    singularValues,
    x: rows,
    ...matrices
  } = JSON.parse(readFileSync(file, 'utf8'));
  const x = fromRows(rows);
  const square = await gram(context, x);
  const [pairs, triplets] = [await symmetricEigen(context, square), await svd(context, x)];
  const found = {
    gram: square,
    cholesky: await cholesky(context, square),
    inverse: await invertSpd(context, square),
    inverseCholeskyUpper: await inverseCholeskyUpper(context, square),
    solution: await linalg.solveSpd(context, square, turned(x)),
    eigenvectors: pairs.vectors,
    ...triplets,
    ...(await qr(context, x)),
  };
  for (const [name, expected] of Object.entries(matrices))
    expectMatrix(found[name], fromRows(expected), 1e-12);
  expectValues(pairs.values, eigenvalues, 1e-13);
  expectValues(triplets.values, singularValues, 1e-13);
});
