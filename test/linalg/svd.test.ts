import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { diagonalOf, qr, randomizedSvd, svd } from '../../src/compute/linalg';
import { expectValues, QUICK } from '../support/numbers';
import {
  awkwardValue,
  context,
  expectFalling,
  expectMatrix,
  expectOrthonormalRows,
  expectTriangular,
  eye,
  fromRows,
  largest,
  mapped,
  random,
  random32,
  tabulate,
  times,
  turned,
  withSpectrum,
} from './support';

const AWKWARD = [
  ['1 x 1', fromRows([[-3]])],
  ['one row', random(1, 30, 1)],
  ['zero', tabulate(7, 4, () => 0)],
  ['identity', eye(20)],
  ['constant', tabulate(70, 50, () => 1)],
  ['rank 3', times(random(60, 3, 1), random(3, 40, 2))],
  ['partly zero', mapped(random(30, 20, 1), (value, i, j) => (i % 3 && j % 2 ? value : 0))],
  ['Hilbert', tabulate(60, 45, (i, j) => 1 / (i + j + 1))],
  ['graded', mapped(random(40, 30, 1), (value, _, j) => value * 10 ** (10 * j - 150))],
  ['huge', mapped(random(20, 9, 1), (value) => value * 1e300)],
  ['tiny', mapped(random(20, 9, 1), (value) => value * 1e-300)],
  ['several blocks wide', random32(210, 170, 1)],
];

function expectDecomposes(matrix, { u, values, vt }) {
  expectFalling(values);
  expect(values.every((value) => value >= 0)).toBe(true);
  expectOrthonormalRows(turned(u));
  expectOrthonormalRows(vt);
  const stretched = mapped(vt, (value, row) => value * values[row]);
  expectMatrix(times(u, stretched), matrix, 2e-13 * (values[0] ?? 0));
}

describe('QR', () => {
  async function checkQr(matrix) {
    const { q, r } = await qr(context, matrix);
    expect(r.rows).toBe(Math.min(matrix.rows, matrix.columns));
    expectOrthonormalRows(turned(q));
    expectTriangular(r, 'upper');
    expect(diagonalOf(r).every((value) => value >= 0)).toBe(true);
    expectMatrix(times(q, r), matrix, 1e-13 * largest(matrix));
  }

  test('factors any small shape', async () => {
    const property = fc.asyncProperty(fc.nat(40), fc.nat(40), fc.nat(), (rows, columns, seed) =>
      checkQr(random(rows, columns, seed)),
    );
    await fc.assert(property, QUICK);
  });

  test.each(AWKWARD)('factors a matrix that is %s, and its transpose', async (_name, matrix) => {
    await checkQr(matrix);
    await checkQr(turned(matrix));
  });
});

describe('the SVD', () => {
  test('decomposes any small shape', async () => {
    const property = fc.asyncProperty(fc.nat(40), fc.nat(40), fc.nat(), async (m, n, seed) => {
      const matrix = random(m, n, seed);
      expectDecomposes(matrix, await svd(context, matrix));
    });
    await fc.assert(property, QUICK);
  });

  test('finds the values that a matrix was made from, even the small ones', async () => {
    const spectra = fc.array(awkwardValue, { minLength: 1, maxLength: 40, size: 'max' });
    const property = fc.asyncProperty(spectra, fc.nat(999), async (values, seed) => {
      const matrix = withSpectrum(values.length + (seed % 7), values.length, values, seed, 1000);
      const found = await svd(context, matrix);
      expectDecomposes(matrix, found);
      expectValues(
        found.values,
        values.toSorted((a, b) => b - a),
        1e-14,
      );
    });
    await fc.assert(property, QUICK);
  });

  test.each(AWKWARD)('decomposes a matrix that is %s', async (_name, matrix) => {
    expectDecomposes(matrix, await svd(context, matrix));
  });

  test('keeps the largest parts when given a rank', async () => {
    const matrix = withSpectrum(12, 20, [1, 5, 3], 1, 2);
    const found = await svd(context, matrix, 3);
    expectValues(found.values, [5, 3, 1], 1e-14);
    expectDecomposes(matrix, found);
  });
});

describe('the randomized SVD', () => {
  test('is exact for a matrix of at most that rank', async () => {
    const size = fc.integer({ min: 6, max: 60 });
    const property = fc.asyncProperty(size, size, fc.nat(6), fc.nat(), async (m, n, rank, seed) => {
      const matrix = times(random(m, rank, seed), random(rank, n, seed + 1));
      const found = await randomizedSvd(context, matrix, 6, { seed, iterations: seed % 3 });
      expect(found.values.length).toBe(6);
      expectDecomposes(matrix, found);
    });
    await fc.assert(property, QUICK);
  });

  const slowly = Array.from({ length: 100 }, (_, index) => 1 / (index + 1));
  const matrix = withSpectrum(150, 100, slowly, 1, 2);

  test('needs its iterations where the values fall slowly', async () => {
    const errorWith = async (options) =>
      slowly[7] - (await randomizedSvd(context, matrix, 8, options)).values[7];
    expect(await errorWith({ iterations: 0 })).toBeGreaterThan(1e-3);
    expect(Math.abs(await errorWith({}))).toBeLessThan(1e-6);
  });

  test('follows its seed', async () => {
    const withSeed = (seed) => randomizedSvd(context, matrix, 8, { seed });
    expect(await withSeed(1)).toEqual(await withSeed(1));
    expect(await withSeed(1)).not.toEqual(await withSeed(2));
  });

  test('refuses a rank or an option that makes no sense', async () => {
    await expect(randomizedSvd(context, matrix, 101)).rejects.toThrow('from 0 to 100');
    await expect(randomizedSvd(context, matrix, 2, { oversampling: -1 })).rejects.toThrow(
      'oversampling',
    );
  });
});
