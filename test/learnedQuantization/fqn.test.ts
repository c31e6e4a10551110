import fc from 'fast-check';
import { expect, test } from 'vitest';
import { addChannelGrid, addFold } from '../../src/methods/quantize/learned/fqn/master';
import { percentileRanges } from '../../src/methods/quantize/learned/fqn/ranges';
import { gridOver } from '../../src/methods/quantize/model/observer';
import { fakeQuantize } from '../../src/train/quantizers';
import { refusal } from '../support/engine';
import { noise, QUICK, total } from '../support/numbers';
import { CNN, divergenceOf, evaluate, expectClose, learn } from './support';

const fake = (x, { scale, low, high }) =>
  evaluate({ x }, (builder) =>
    fakeQuantize(builder, 'x', { step: builder.float(scale), low, high }),
  );

test('a range is aligned so that 0 stays exact, and no gradient passes outside it', async () => {
  const grid = gridOver([-0.33, 1.17], 4);
  expectClose([grid.scale, grid.low, grid.high], [0.1, -3, 12]);
  const { values, gradients } = await fake([-1, 0, 0.26, 1.19, 2], grid);
  expectClose(
    values[0],
    [0, 3, 6, 15, 15].map((code) => 0.1 * (code - 3)),
  );
  expect([...gradients.x]).toEqual([0, 1, 1, 1, 0]);
});

test('the fold uses the stored statistics, and hands gradients back to the weights, alpha and beta', async () => {
  const { values, gradients } = await evaluate(
    {
      w: [
        [1, -2],
        [1, 1, 2],
      ],
      alpha: [3],
      beta: [0.25],
    },
    (builder) => {
      const [weights, bias] = addFold(builder, ['w', 'alpha', 'beta'], {
        inverse: Float32Array.of(0.5),
        shift: Float32Array.of(0.5 - 1),
      });
      return [builder.op('Add', [builder.op('ReduceSum', [weights]), bias]), weights, bias];
    },
  );
  expectClose([...values[1], ...values[2]], [1.5, -3, -0.5]);
  expectClose(
    [...gradients.w, ...gradients.alpha, ...gradients.beta],
    [1.5, 1.5, (-1 - 0.5) / 2, 1],
  );
});

const gridded = (weights, shape, settings = {}) =>
  evaluate({ w: [weights, shape] }, (builder) => {
    const { values, scales, zeros } = addChannelGrid(builder, 'w', {
      bits: 4,
      symmetric: false,
      granularity: 'channel',
      ...settings,
    });
    return [values, scales, zeros];
  });

test('a range for each channel keeps a small channel, which one range wipes out', async () => {
  const weights = [-0.7, 0.8, -0.007, 0.008];
  const { values, gradients } = await gridded(weights, [1, 2, 2]);
  expectClose(
    values.flatMap((each) => [...each]),
    [...weights, 0.1, 0.001, 7, 7],
    1e-7,
  );
  expect([...gradients.w]).toEqual([1, 1, 1, 1]);
  expectClose(
    (await gridded(weights, [1, 2, 2], { granularity: 'tensor' })).values[0],
    [-0.7, 0.8, 0, 0],
  );
  expectClose((await gridded(weights, [1, 2, 2], { symmetric: true })).values[2], [8, 8]);
});

const rangeOf = async (values, gamma, bits = 4) =>
  (
    await percentileRanges(
      new Map([['x', [Math.min(0, ...values), Math.max(0, ...values)]]]),
      async (see) => see('x', values),
      gamma,
      () => bits,
    )
  ).get('x');

test('one outlier does not stretch a percentile range', async () => {
  const ordinary = Array.from({ length: 1000 }, (_, at) => at / 1000);
  const [, high] = await rangeOf(Float32Array.of(...ordinary, 100), 0.999);
  expect(high).toBeCloseTo(0.999, 5);
  const errorOver = async (top) =>
    total(
      (await fake(ordinary, gridOver([0, top], 4))).values[0].map(
        (x, at) => (x - ordinary[at]) ** 2,
      ),
    ) / 1000;
  expect(await errorOver(high)).toBeCloseTo(3.69e-4, 5);
  expect(await errorOver(100)).toBeCloseTo(0.333, 3);
});

test('percentiles are those of the sorted values, to a tenth of a step', async () => {
  await fc.assert(
    fc.asyncProperty(fc.nat(), fc.constantFrom(0.9, 0.99, 0.999), async (seed, gamma) => {
      const values = noise(3001, seed).map((x) => Math.tan(1.5707 * x));
      const [sorted, range] = [values.toSorted(), await rangeOf(values, gamma, 8)];
      expectClose(
        range,
        [1 - gamma, gamma].map((share) => sorted[Math.round(3000 * share)]),
        gridOver(range, 8).scale / 10,
      );
    }),
    QUICK,
  );
});

test('folding adds no error of its own to ranges per channel', async () => {
  const [weights, factors] = [noise(8 * 27, 1), noise(8, 2)];
  const scaled = (values) => values.map((value, at) => value * factors[Math.floor(at / 27)]);
  expectClose(
    (await gridded(scaled(weights), [1, 8, 27])).values[0],
    scaled((await gridded(weights, [1, 8, 27])).values[0]),
    1e-6,
  );
});

test('fine-tuning wins back some of what calibration alone loses, and the file gives what the trained graph does', async () => {
  const calibrated = await learn('fqn_calibration', CNN, { samples: 64 });
  expect(calibrated.notes).toContain('Calibrated on 64 examples, and not fine-tuned.');
  expect(calibrated.layers[1].charts[0].series.map(({ label }) => label)).toEqual([
    'Values',
    'Percentile levels',
    'Min-max levels',
  ]);
  const settings = { steps: 100, batch_size: 16, calibration_batches: 4 };
  const [labelled, unlabelled] = [
    await learn('fqn', CNN, settings),
    await learn('fqn', CNN, { ...settings, loss: 'outputs' }),
  ];
  const [first, ...later] = labelled.charts
    .find(({ title }) => title === 'Loss')
    .series[0].points.map(([, loss]) => loss);
  expect(total(later.slice(-10)) / 10).toBeLessThan((first + total(later.slice(0, 9))) / 10);
  expect(divergenceOf(unlabelled)).toBeLessThan(divergenceOf(calibrated));
  for (const { learning } of [labelled, unlabelled]) expect(learning.exportGap).toBeLessThan(0.05);
}, 120_000);

test('a run that ends on one answer for everything is refused, although its loss is finite', async () => {
  const message = await refusal(
    learn('fqn', CNN, { steps: 20, samples: 160, batch_size: 16, learning_rate: 0.5 }),
  );
  expect(message).toMatch(/Training diverged.*Lower the learning rate/s);
});
