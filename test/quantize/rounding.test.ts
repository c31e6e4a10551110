import fc from 'fast-check';
import { expect, test } from 'vitest';
import { runTask } from '../../src/compute/tasks';
import { layoutOf, sourceOf } from '../../src/methods/model/layout';
import { inStoredOrder, matrixOf, readRows } from '../../src/methods/quantize/grid/bands';
import { codesOf, dequantize, fitGrid, lossesOf } from '../../src/methods/quantize/grid/grid';
import { allFinite } from '../../src/methods/quantize/grid/survey';
import { gridOver, Observer } from '../../src/methods/quantize/model/observer';
import { expectValues, noise, QUICK, total } from '../support/numbers';
import { naiveRounding } from '../support/quantize';

const PLAIN = { bits: 8, granularity: 'channel', group_size: 128, symmetric: true, clip: 1 };

const schemes = fc.record({
  bits: fc.integer({ min: 2, max: 8 }),
  granularity: fc.constantFrom('tensor', 'channel', 'group'),
  group_size: fc.integer({ min: 2, max: 40 }),
  symmetric: fc.boolean(),
  clip: fc.constantFrom(1, 0.7),
});
const shapes = fc.array(fc.integer({ min: 1, max: 23 }), { minLength: 2, maxLength: 3 });

function rounded(values, shape, axis, scheme) {
  const matrix = { source: sourceOf(values), ...layoutOf(shape, axis) };
  const grid = fitGrid(matrix, scheme);
  return {
    result: inStoredOrder(dequantize(matrix, grid), matrix),
    loss: lossesOf(matrix, [grid])[0],
  };
}

test('rounds any shape along any axis as a plain loop does, and knows its error', () => {
  fc.assert(
    fc.property(shapes, fc.nat(), schemes, fc.nat(), (shape, anyAxis, scheme, seed) => {
      const [values, axis] = [
        noise(
          shape.reduce((a, b) => a * b),
          seed,
        ),
        anyAxis % shape.length,
      ];
      const { result, loss } = rounded(values, shape, axis, scheme);
      expectValues(result, naiveRounding(values, shape, axis, scheme));
      expect(loss.error).toBeCloseTo(
        total([...values].map((value, at) => (value - result[at]) ** 2)),
        3,
      );
      expect(loss.energy / total([...values].map((value) => value ** 2))).toBeCloseTo(1, 4);
    }),
    { ...QUICK, numRuns: 200 },
  );
});

test('breaks ties to even', () => {
  const matrix = matrixOf(Float32Array.of(0.5, 1.5, 2.5, -0.5, -1.5, -2.5, 3.5, 7, 4.5), 1);
  const codes = codesOf(matrix, fitGrid(matrix, { ...PLAIN, bits: 4 }));
  expect([...codes].map((code) => code - 8)).toEqual([0, 2, 2, 0, -2, -2, 4, 7, 4]);
});

test('keeps channels of zeros, and of huge and tiny weights, finite', () => {
  const values = Float32Array.of(0, 0, 3e38, -3e38, 1e-44, -1e-45);
  for (const symmetric of [true, false]) {
    const { result } = rounded(
      values.map((value) => value / 2),
      [3, 2],
      0,
      { ...PLAIN, symmetric },
    );
    expect([...result.subarray(0, 2)]).toEqual([0, 0]);
    expect(result[2] / 1.5e38).toBeCloseTo(1, 1);
    expect(result.every(Number.isFinite)).toBe(true);
  }
});

test('the search for a clipping beats every share that it may choose', () => {
  fc.assert(
    fc.property(schemes, fc.nat(), fc.integer({ min: 0, max: 23 }), (scheme, seed, step) => {
      const values = noise(6 * 50, seed).map((value) => value ** 5);
      const errorAt = (clip) => rounded(values, [6, 50], 0, { ...scheme, clip }).loss.error;
      expect(errorAt('mse')).toBeLessThanOrEqual(errorAt(2 ** (-step / 16)) * (1 + 1e-6));
    }),
    QUICK,
  );
});

test.each([
  ['BF16', 0xffff],
  ['F16', 0x1fff],
])('scales for %s are values of that type, and clip nothing', (scaleType, lowBits) => {
  const values = noise(40 * 30, 1).map((value, at) => value * 0.7 ** Math.floor(at / 30));
  const matrix = matrixOf(values, 40);
  const grid = fitGrid(matrix, { ...PLAIN, scaleType });
  expect([...new Uint32Array(grid.scales.buffer)].filter((bits) => bits & lowBits)).toEqual([]);
  if (scaleType === 'F16')
    expect([...grid.scales].filter((scale) => (scale * 2 ** 24) % 1 !== 0)).toEqual([]);
  const result = dequantize(matrix, grid);
  values.forEach((value, at) =>
    expect(Math.abs(value - result[at])).toBeLessThanOrEqual(
      grid.scales[Math.floor(at / 30)] * 0.5001,
    ),
  );
});

test.each([
  ['F32', Uint32Array, 0x7f7fffff, [0x7f800000, 0xffc00001]],
  ['BF16', Uint16Array, 0x7f7f, [0xff80, 0x7fc1]],
  ['F16', Uint16Array, 0x7bff, [0x7c00, 0xfe01]],
])('finds infinity and NaN anywhere in %s', (dtype, Words, largest, specials) => {
  const isFinite = (words) => {
    const source = {
      tensor: 'w',
      path: '',
      dtype,
      count: words.length,
      storage: { bytes: new Uint8Array(words.buffer) },
    };
    return runTask(allFinite.name, { source, slice: { start: 0, count: words.length } });
  };
  fc.assert(
    fc.property(
      fc.integer({ min: 1, max: 70 }),
      fc.nat(),
      fc.constantFrom(...specials),
      (count, place, special) => {
        const words = new Words(count).fill(largest);
        expect([isFinite(words.with(place % count, special)), isFinite(words)]).toEqual([
          false,
          true,
        ]);
      },
    ),
    QUICK,
  );
});

test('reads chosen channels along either axis', () => {
  const source = sourceOf(Float32Array.from({ length: 12 }, (_, at) => at));
  expect([...readRows({ source, ...layoutOf([4, 3], 0) }, [1, 3])]).toEqual([3, 4, 5, 9, 10, 11]);
  expect([...readRows({ source, ...layoutOf([4, 3], 1) }, [2])]).toEqual([2, 5, 8, 11]);
});

function calibrated(examples, calibration, bits = 8) {
  const observer = new Observer();
  for (const values of examples) observer.firstPass(values);
  for (const values of examples) observer.secondPass(values);
  return observer.gridFor({ calibration, percentile: 99, activation_bits: bits });
}

test('calibrates by extremes, percentiles and the extremes of examples', () => {
  const examples = Array.from({ length: 101 }, (_, seed) =>
    noise(1000, seed).map((value) => value * 2 + 1),
  );
  examples[7][0] = 52;
  const ends = ({ scale, low, high }) => [low * scale, high * scale];
  expectValues(ends(calibrated(examples, 'minmax')), [-1, 52], 0.11);
  expectValues(ends(calibrated(examples, 'percentile')), [-0.96, 2.96], 0.04);
  expectValues(ends(calibrated(examples, 'per_example')), [-1, 3], 0.02);
});

test('calibrates by squared error to within a tenth of the best of a fine scan', () => {
  fc.assert(
    fc.property(fc.integer({ min: 3, max: 8 }), fc.nat(), fc.boolean(), (bits, seed, afterRelu) => {
      const tailed = noise(4000, seed).map(
        (value) => Math.sign(value) * Math.log(1.0001 - Math.abs(value)),
      );
      const values = afterRelu ? tailed.map((value) => Math.max(0, value)) : tailed;
      const errorOf = ({ scale, low, high }) =>
        total(
          values.map(
            (value) =>
              (value - scale * Math.min(high, Math.max(low, Math.round(value / scale)))) ** 2,
          ),
        );
      const [least, most] = [Math.min(...values), Math.max(...values)];
      const scan = Array.from({ length: 50 }, (_, step) =>
        errorOf(gridOver([(least * (step + 1)) / 50, (most * (step + 1)) / 50], bits)),
      );
      expect(errorOf(calibrated([values], 'mse', bits))).toBeLessThan(1.1 * Math.min(...scan));
    }),
    { ...QUICK, numRuns: 20 },
  );
});
