import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { floatView } from '../../src/checkpoint/quantized';
import { binary, rounded, ternary } from '../../src/methods/quantize/learned/levels';
import { knapsack } from '../../src/methods/quantize/learned/tws/adaptive';
import { codedOfPlanes, valuesOfPlanes } from '../../src/methods/quantize/learned/tws/planes';
import { splitTernary } from '../../src/methods/quantize/learned/tws/split';
import { floatTensor } from '../../src/graph/builder';
import { normal } from '../quantize/tinyNetworks';
import { dataFile } from '../learned/support';
import { valuesOf } from '../support/engine';
import { noise, QUICK, share, total } from '../support/numbers';
import { onnxFile, runFile } from '../support/quantize';
import { divergenceOf, expectClose, learn, VIT } from './support';

const sumOf = (latents) => valuesOfPlanes({ isTernary: false, latents });

test('the split has its worked values, which the printed formula does not give', () => {
  const { halves, a, b } = splitTernary(Float32Array.of(1, -0.6, 0.3, -0.1));
  expectClose(
    [a, b, ...halves[0], ...halves[1]],
    [0.4375, 0.3, 0.4375, -0.2625, 0.6, 0.3, 0.5625, -0.3375, -0.3, -0.4],
  );
  expectClose(
    halves.map((half) => binary(half, new Float32Array(4))),
    [0.4, 0.4],
  );
  expectClose(sumOf(halves), [0.8, -0.8, 0, 0]);
  const printed = [
    [0.5625, -0.3375, 0.6, 0.3],
    [0.4375, -0.2625, -0.3, -0.4],
  ];
  expectClose(sumOf(printed.map((half) => Float32Array.from(half))), [0.8, -0.8, 0.1, 0.1]);
});

test('where the latent weights allow no split, the rounded ones do', () => {
  const weights = Float32Array.of(1, ...Array(19).fill(0.06));
  const { halves, a, keepsLatent } = splitTernary(weights);
  expect([a, keepsLatent]).toEqual([expect.closeTo(-0.07, 6), false]);
  expectClose(sumOf(halves), rounded(ternary, weights));
});

test('Gaussian weights split exactly', () => {
  const weights = Float64Array.from(normal(200_000, 1));
  const {
    halves: [first, second],
    a,
  } = splitTernary(weights);
  const [codes, ones, others] = [0, 1, 2].map(() => new Float64Array(weights.length));
  // In pairs, or the sum's own rounding would exceed the tolerance.
  const added = (all) =>
    all.length < 64
      ? total(all)
      : added(all.subarray(0, all.length >> 1)) + added(all.subarray(all.length >> 1));
  const alpha = ternary(weights, codes);
  const [one, other] = [first, second].map(
    (half, at) => (binary(half, [ones, others][at]), added(half.map(Math.abs)) / half.length),
  );
  expect(a).toBeCloseTo(0.5, 2);
  expect(share(codes.length, (at) => codes[at] === 0)).toBeCloseTo(0.42, 1);
  const isExact = (at) =>
    Math.abs(first[at] + second[at] - weights[at]) < 1e-12 &&
    Math.abs(one * ones[at] + other * others[at] - alpha * codes[at]) < 1e-12;
  expect(share(codes.length, isExact)).toBe(1);
});

test('any weights round to the same values before and after, and their codes name those', () => {
  fc.assert(
    fc.property(
      fc.nat(),
      fc.integer({ min: 1, max: 30 }),
      fc.constantFrom(0, 1, 3),
      (seed, count, power) => {
        const weights = noise(count, seed).map((x) => (power ? x ** power : 0));
        const { halves } = splitTernary(weights);
        expectClose(sumOf(halves), rounded(ternary, weights));
        for (const planes of [
          { isTernary: false, latents: halves },
          { isTernary: true, latents: [weights] },
          { isTernary: false, latents: [weights] },
        ]) {
          const { codes, levels } = codedOfPlanes(planes);
          expectClose(
            codes.map((code) => levels[code]),
            valuesOfPlanes(planes),
          );
        }
      },
    ),
    QUICK,
  );
});

test('the knapsack finds what taking the largest first does not, and what trying everything does', () => {
  expect(knapsack([6, 5, 5], [3, 2, 2], 4)).toEqual([false, true, true]);
  fc.assert(
    fc.property(
      fc.array(fc.tuple(fc.nat(20), fc.integer({ min: 1, max: 9 })), {
        minLength: 1,
        maxLength: 7,
      }),
      fc.nat(25),
      (items, budget) => {
        const sumBy = (side, isTaken) =>
          total(items.map((item, at) => (isTaken(at) ? item[side] : 0)));
        const all = Array.from(
          { length: 2 ** items.length },
          (_, mask) => (at) => (mask >> at) & 1,
        );
        const chosen = knapsack(
          items.map(([value]) => value),
          items.map(([, cost]) => cost),
          budget,
        );
        expect(sumBy(1, (at) => chosen[at])).toBeLessThanOrEqual(budget);
        expect(sumBy(0, (at) => chosen[at])).toBe(
          Math.max(...all.filter((each) => sumBy(1, each) <= budget).map((each) => sumBy(0, each))),
        );
      },
    ),
    QUICK,
  );
});

test.each([2, 1.5, 1])(
  'with %f bits a weight the file holds no more, and is what was trained',
  async (meanBits) => {
    const report = await learn('tws', VIT, {
      mean_bits: meanBits,
      steps: 30,
      learning_rate: 2e-3,
      later_rate: 1e-3,
    });
    const { learning } = report;
    expect(learning.afterSplit).toBeCloseTo(learning.beforeSplit, 4);
    expect(learning.exportGap).toBeLessThan(1e-4);
    const { tensors } = await openCheckpoint(report.output);
    const weights = total(
      report.layers.flatMap(({ settings, shape }) =>
        settings ? shape.reduce((a, b) => a * b) : [],
      ),
    );
    const bits =
      8 * total(tensors.flatMap(({ name, bytes }) => (name.endsWith('_quantized') ? bytes : [])));
    expect(bits / weights).toBeCloseTo(learning.meanBits, 6);
    expect(meanBits - learning.meanBits).toBeCloseTo(0.025, 1);
    expect(divergenceOf(report)).toBeLessThan(
      divergenceOf(await learn('rtn', VIT, { bits: 2, granularity: 'tensor', format: 'qdq' })),
    );
  },
  60_000,
);

test.each([1, 2])(
  'signs of %i bits that end inside a byte are read as the runtime reads them',
  async (meanBits) => {
    const model = onnxFile(
      (builder, weight) =>
        builder.op('MatMul', [builder.input('x', 'float32', ['batch', 7]), weight('w', [7, 3])]),
      ['batch', 3],
    );
    const step = {
      model,
      data: dataFile({ x: floatTensor(noise(280, 1), [40, 7]) }),
      layers: [{ match: 'w', keep: false }],
    };
    const { output } = await learn('tws', step, { mean_bits: meanBits, steps: 5 });
    const written = await openCheckpoint(output);
    const identity = floatTensor(
      new Float32Array(49).map((_, at) => Number(at % 8 === 0)),
      [7, 7],
    );
    const read = valuesOf(floatView(written).byName.get('w'));
    expectClose(read, await runFile(written.path, { x: identity }));
    expect(share(21, (at) => read[at] * noise(21, 1)[at] > -1e-3)).toBe(1);
    expect(written.warnings).toEqual([]);
  },
);
