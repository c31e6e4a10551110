import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import {
  gram,
  GramAccumulator,
  matrixOf,
  multiply,
  multiplyAdd,
  multiplyFloat32,
  transpose,
} from '../../src/compute/linalg';
import { expectValues, QUICK } from '../support/numbers';
import {
  context,
  expectMatrix,
  mapped,
  at,
  random,
  random32,
  tabulate,
  times,
  turned,
  withThreads,
} from './support';

const SIDES = [false, true].flatMap((transposeLeft) =>
  [false, true].map((transposeRight) => ({ transposeLeft, transposeRight })),
);

function storedAs(left, right, { transposeLeft, transposeRight }) {
  return [transposeLeft ? transpose(left) : left, transposeRight ? transpose(right) : right];
}

describe('products', () => {
  test('match plain loops for any small shape, empty ones too', async () => {
    const size = fc.nat(40);
    const property = fc.asyncProperty(size, size, size, fc.nat(), async (m, k, n, seed) => {
      const [left, right] = [random(m, k, seed), random32(k, n, seed + 1)];
      for (const sides of SIDES) {
        const found = await multiply(context, ...storedAs(left, right, sides), sides);
        expectMatrix(found, times(left, right), 1e-13);
      }
    });
    await fc.assert(property, QUICK);
  });

  test.each([
    [1030, 70, 65],
    [33, 130, 1027],
    [45, 2101, 51],
    [3, 700, 300],
  ])('match plain loops across tiles at %i x %i x %i', async (m, k, n) => {
    const [left, right] = [random(m, k, 1), random(k, n, 2)];
    const [left32, right32] = [random32(m, k, 1), random32(k, n, 2)];
    const [expected, expected32] = [times(left, right), times(left32, right32)];
    for (const sides of SIDES) {
      const found = await multiply(context, ...storedAs(left, right, sides), sides);
      expectMatrix(found, expected, 1e-11);
      const single = await multiplyFloat32(context, ...storedAs(left32, right32, sides), sides);
      expect(single.data).toBeInstanceOf(Float32Array);
      expectMatrix(single, expected32, 2e-4);
    }
  });

  test.each([
    [60, 900, 100],
    [100, 900, 60],
    [32, 2000, 200],
    [33, 4000, 33],
    [130, 600, 131],
    [5, 2000, 500],
  ])('give the same bytes at any thread count at %i x %i x %i', async (m, k, n) => {
    for (const make of [random, random32]) {
      for (const sides of SIDES) {
        const operands = storedAs(make(m, k, 1), make(k, n, 2), sides);
        const alone = await multiply(context, ...operands, sides);
        for (const threads of [2, 5, 64])
          expectMatrix(await multiply(withThreads(threads), ...operands, sides), alone);
      }
    }
  });

  test('do not disturb each other when they overlap in time', async () => {
    const pairs = [1, 2, 3].map((seed) => [random32(70, 500, seed), random(500, 150, seed + 3)]);
    const found = await Promise.all(pairs.map((pair) => multiply(context, ...pair)));
    pairs.forEach((pair, index) => expectMatrix(found[index], times(...pair), 1e-12));
  });

  test('work where the runtime does not load', async () => {
    const loadRuntime = vi.fn().mockRejectedValue(new Error('No native library.'));
    vi.resetModules();
    vi.doMock('../../src/compute/runtime', () => ({ loadRuntime }));
    const fallback = await import('../../src/compute/linalg');
    vi.doUnmock('../../src/compute/runtime');
    const [left, right] = [random(270, 261, 1), random(261, 259, 2)];
    expectMatrix(await fallback.multiply(context, left, right), times(left, right), 1e-12);
    expectMatrix(await fallback.gram(context, left), times(turned(left), left), 1e-12);
    expect(loadRuntime).toHaveBeenCalledOnce();
  });

  test('add a multiple to what is there', async () => {
    const [out, left, right] = [random(9, 7, 1), random(9, 5, 2), random(7, 5, 3)];
    const product = times(left, turned(right));
    const expected = mapped(out, (value, row, column) => value - 2 * at(product, row, column));
    await multiplyAdd(context, out, left, right, { factor: -2, transposeRight: true });
    expectMatrix(out, expected, 1e-14);
  });

  test('of a matrix with itself are exactly symmetric', async () => {
    const x = random(20, 601, 1);
    const found = await gram(context, x);
    expectMatrix(found, times(turned(x), x), 1e-13);
    expectMatrix(found, turned(found));
  });

  test('refuse shapes that do not fit', async () => {
    const [a, b] = [random(2, 3, 1), random(3, 2, 1)];
    await expect(multiply(context, a, a)).rejects.toThrow('Cannot multiply 2 x 3 by 2 x 3');
    await expect(multiplyAdd(context, a, a, b)).rejects.toThrow('Cannot add 2 x 2 to 2 x 3');
    expect(() => matrixOf(2, 2, a.data)).toThrow('6 values do not make a 2 x 2 matrix');
  });
});

describe('the Gram accumulator', () => {
  const [x, y] = [random32(2500, 70, 1), random32(2500, 3, 2)];
  const rowsOf = ({ columns, data }, first, count) => {
    const values = data.subarray(first * columns, (first + count) * columns);
    return matrixOf(values.length / columns, columns, values);
  };

  async function accumulate(batch, precision = 'float64') {
    const accumulator = new GramAccumulator(70, { targetColumns: 3, precision });
    for (let first = 0; first < x.rows; first += batch) {
      await accumulator.add(context, rowsOf(x, first, batch), rowsOf(y, first, batch));
      if (first === batch) (await accumulator.sums(context)).gram.data.fill(0);
    }
    return accumulator.sums(context);
  }

  test.each([
    ['float64', 1e-10],
    ['float32', 1e-3],
  ])('matches plain loops in %s', async (precision, tolerance) => {
    const sums = await accumulate(300, precision);
    const ones = tabulate(1, x.rows, () => 1);
    expect(sums.count).toBe(2500);
    expectMatrix(sums.gram, times(turned(x), x), tolerance);
    expectMatrix(sums.cross, times(turned(x), y), tolerance);
    expectValues(sums.columnSums, times(ones, x).data);
    expectValues(sums.targetSums, times(ones, y).data);
  });

  test('gives the same bytes however the rows are batched', async () => {
    expect(await accumulate(7)).toEqual(await accumulate(2500));
  });

  test('counts nothing of a batch that it refuses', async () => {
    const accumulator = new GramAccumulator(2);
    const broken = matrixOf(2, 2, Float32Array.of(1, 2, NaN, 4));
    await expect(accumulator.add(context, broken)).rejects.toThrow('NaN in row 1, column 0');
    await expect(accumulator.add(context, x)).rejects.toThrow('do not fit');
    const { count, gram: total } = await accumulator.sums(context);
    expect([count, ...total.data]).toEqual([0, 0, 0, 0, 0]);
  });
});
