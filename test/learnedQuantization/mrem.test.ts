import { expect, test } from 'vitest';
import { alternating, rounded, ternary } from '../../src/methods/quantize/learned/levels';
import { forcingAt } from '../../src/methods/quantize/learned/mrem/parallel';
import { fakeQuantize } from '../../src/train/quantizers';
import { nearest, normal } from '../quantize/tinyNetworks';
import { total } from '../support/numbers';
import { divergenceOf, evaluate, expectClose, learn, VIT } from './support';

const W = Float32Array.of(1, -0.6, 0.3, -0.1);

test('ternary weights keep those above 0.7 of the mean, at their own mean', () => {
  expectClose(rounded(ternary, W), [0.8, -0.8, 0, 0]);
});

test('at 4 bits the refitted step loses less than the one from the maximum', () => {
  const codes = new Float32Array(4);
  const scale = alternating(7)(W, codes);
  const errorAt = (step) => total(W.map((w, at) => (w - step * codes[at]) ** 2));
  expect([...codes]).toEqual([7, -4, 2, -1]);
  expectClose([scale, errorAt(scale), errorAt(1 / 7)], [0.144286, 0.002714, 0.002857]);
});

test.each([4, 80])(
  'with a largest weight of %i, the step is within 2% of the best in error',
  (largest) => {
    const weights = normal(50_000, 1).with(0, largest);
    const errorAt = (step) =>
      total(
        [...weights].map((w) => (w - step * Math.max(-7, Math.min(7, nearest(w / step)))) ** 2),
      );
    const best = Math.min(
      ...Array.from({ length: 60 }, (_, at) => errorAt((largest / 7) * 0.93 ** at)),
    );
    expect(errorAt(alternating(7)(weights, new Float32Array(50_000)))).toBeLessThan(1.02 * best);
  },
);

test("a signed activation's step has the gradient of LSQ", async () => {
  for (const [x, value, slope] of [
    [0.3, 0.5, 0.4],
    [-1.1, -1, 0.2],
    [5, 3.5, 7],
  ]) {
    const { values, gradients } = await evaluate({ x: [x], step: [[0.5], []] }, (builder) =>
      fakeQuantize(builder, 'x', { step: 'step', low: -8, high: 7 }),
    );
    expectClose([...values[0], ...gradients.step], [value, slope]);
  }
});

test('teacher forcing fades evenly', () => {
  expect([0, 400, 800, 1500].map((step) => forcingAt(step, 800))).toEqual([1, 0.5, 0, 0]);
});

const WIDTHS = { bits: 2, activation_bits: 8, edge_bits: 8 };
const plain = await learn('rtn', VIT, { ...WIDTHS, granularity: 'tensor', clip: 'mse' });

test.each([{ form: 'sequential' }, { form: 'parallel' }, { unit: 'layer' }])(
  '%o beats rounding, and the file is what was trained',
  async (form) => {
    const report = await learn('mrem', VIT, { ...WIDTHS, ...form, steps: 80, learning_rate: 1e-3 });
    const { rounded: before, learned } = report.learning.hiddenErrors;
    expect(learned.at(-1)).toBeLessThan(0.9 * before.at(-1));
    expect(divergenceOf(report)).toBeLessThan(divergenceOf(plain));
    expect(report.learning.exportGap).toBeLessThan(0.02);
    expect(report.layers.at(-1)).toMatchObject({ module: 'classifier', settings: null });
  },
  60_000,
);
