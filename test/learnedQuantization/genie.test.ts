import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { floatTensor } from '../../src/graph/builder';
import { startOfWeights } from '../../src/methods/quantize/learned/genie/search';
import { roundingPenalty, SoftLayer } from '../../src/methods/quantize/learned/genie/softLayer';
import { shiftMatrix, Swings } from '../../src/methods/quantize/learned/synthesis/swing';
import { channelMoments, statisticsLoss } from '../../src/train/batchNorm';
import { fakeQuantize } from '../../src/train/quantizers';
import { GraphBuilder } from '../../src/graph/builder';
import { withSlopes } from '../../src/train/slopes';
import { openCheckpoint } from '../../src/checkpoint/open';
import { floatView } from '../../src/checkpoint/quantized';
import { nearest } from '../quantize/tinyNetworks';
import { context, valuesOf } from '../support/engine';
import { noise, QUICK, total } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { tensor, writeSafetensors } from '../support/safetensors';
import { scratch } from '../support/scratch';
import {
  CNN,
  divergenceOf,
  evaluate,
  expectClose,
  FEW_IMAGES,
  layerOf,
  learn,
  titlesOf,
  VIT,
  withoutData,
} from './support';

const lossFor = (values, mean, deviation) =>
  evaluate({ x: [values, [4, 1]] }, (builder, { x }) =>
    statisticsLoss(builder, channelMoments(builder, x), {
      mean: builder.constant(floatTensor([mean])),
      variance: builder.constant(floatTensor([deviation ** 2])),
    }),
  );

test('the loss on the statistics has its worked value, also from the output of the BatchNorm', async () => {
  const { values, gradients } = await lossFor([1, 3, 5, 7], 3, 2);
  expectClose(values[0], [1.055728]);
  expectClose(gradients.x, [0.341641, 0.447214, 0.552786, 0.658359]);
  const folded = await lossFor(
    [1, 3, 5, 7].map((x) => (-0.5 * (x - 3)) / 2 + 1),
    1,
    0.5,
  );
  expect(folded.values[0][0] * (2 / 0.5) ** 2).toBeCloseTo(1.055728, 4);
});

test('a swing reads a row at three offsets', () => {
  const read = (offset) =>
    [0, 2].map((row) =>
      shiftMatrix(4, offset)
        .data.slice(4 * row, 4 * row + 4)
        .indexOf(1),
    );
  expect([0, 1, 2].map(read)).toEqual([
    [1, 1],
    [0, 2],
    [1, 3],
  ]);
});

test('with its nine offsets a strided convolution reaches every pixel, and without them a quarter', async () => {
  const [builder, swings, shape] = [new GraphBuilder(), new Swings(), [1, 1, 4, 4]];
  const attributes = { strides: [2, 2], kernel_shape: [1, 1] };
  const swung = swings.before(
    builder,
    { op: 'Conv', attributes },
    builder.input('x', 'float32', shape),
    shape,
  );
  const y = builder.op(
    'Conv',
    [swung, builder.constant(floatTensor([1], [1, 1, 1, 1]))],
    attributes,
  );
  const objective = (into) => into.op('ReduceSum', [y], { keepdims: 0 });
  await withSlopes(
    { path: '', graph: builder.graph, objective, sources: ['x'] },
    new Map(),
    context,
    async (slopes) => {
      const x = noise(16, 1);
      const reachedBy = async (...offsets) => {
        const { loss, gradients } = await slopes.at({
          x: floatTensor(x, shape),
          ...swings.feeds(() => offsets.shift() / 3),
        });
        expect(total(x.map((value, at) => value * gradients.get('x')[at]))).toBeCloseTo(loss, 5);
        return [...gradients.get('x')].flatMap((slope, at) => (slope ? at : []));
      };
      expect(await reachedBy(1, 1)).toEqual([0, 2, 8, 10]);
      const all = new Set();
      for (let both = 0; both < 9; both++)
        for (const at of await reachedBy(both % 3, Math.floor(both / 3))) all.add(at);
      expect(all.size).toBe(16);
    },
  );
});

test('soft weights start as they were, keep their floors when the step moves, and harden to the nearest codes', async () => {
  const soft = new SoftLayer(layerOf([1, 4], { bits: 2 }), Float32Array.of(-0.45, 0.1, 0.38, 0.9), [
    { scale: 0.4, zero: 1 },
  ]);
  const start = soft.start();
  const { values } = await evaluate({}, (builder) => [soft.addTo(builder), soft.shares], start);
  expectClose(values[0], [-0.4, 0.1, 0.38, 0.8]);
  expectClose(values[1], [0.875, 0.25, 0.95, 0.25]);
  for (const [at, slope] of [-1, 0.25, 0.95, 2].entries()) {
    const { gradients } = await evaluate(
      {},
      (builder) => builder.op('Gather', [soft.addTo(builder), builder.int(at)], { axis: 2 }),
      start,
    );
    expect(gradients[soft.logSteps][0] / 0.4).toBeCloseTo(slope, 5);
  }
  const { codes, scales, zeros } = soft.harden(start);
  expect([...codes]).toEqual([0, 1, 2, 3]);
  expectClose(
    codes.map((code) => scales[0] * (code - zeros[0])),
    [-0.4, 0, 0.4, 0.8],
  );
});

test.each([
  [0.5, 1],
  [0.75, 0.75],
  [1, 0],
])('the penalty at h = %f is %f', async (share, penalty) => {
  const { values, gradients } = await evaluate({ h: [share] }, (builder, { h }) =>
    roundingPenalty(builder, h, builder.float(2)),
  );
  expectClose([...values[0], ...gradients.h], [penalty, 4 - 8 * share]);
});

test("an activation's step has the gradient of LSQ, and ties go to even", async () => {
  for (const [x, rounded, slope] of [
    [0.8, 1, 0.4],
    [2, 1.5, 3],
    [-0.3, 0, 0],
    [0.25, 0, -0.5],
    [0.75, 1, 0.5],
  ]) {
    const { values, gradients } = await evaluate({ x: [x], step: [[0.5], []] }, (builder) =>
      fakeQuantize(builder, 'x', { step: 'step', low: 0, high: 3 }),
    );
    expectClose([...values[0], ...gradients.step], [rounded, slope]);
  }
});

test('the first step is as good as the best of a plain search', () => {
  fc.assert(
    fc.property(fc.nat(), fc.integer({ min: 2, max: 8 }), (seed, bits) => {
      const weights = noise(40, seed).map((x) => x ** 3);
      const [least, most, top] = [Math.min(0, ...weights), Math.max(0, ...weights), 2 ** bits - 1];
      const errorOf = ({ scale, zero }) =>
        total(
          [...weights].map(
            (w) =>
              Math.abs(
                w - scale * (Math.min(top, Math.max(0, nearest(w / scale) + zero)) - zero),
              ) ** 2.4,
          ),
        );
      const all = Array.from({ length: 100 }, (_, at) =>
        errorOf({
          scale: (((at + 1) / 100) * (most - least)) / top,
          zero: nearest((-least * top) / (most - least)),
        }),
      );
      expect(errorOf(startOfWeights(weights, { bits, symmetric: false }))).toBeLessThan(
        1.001 * Math.min(...all),
      );
    }),
    QUICK,
  );
  expect(startOfWeights(new Float32Array(3), { bits: 2, symmetric: false })).toEqual({
    scale: 1,
    zero: 0,
  });
});

test('on a lone layer at 2 bits it beats nearest rounding, and a small rate leaves weights undecided', async () => {
  const model = onnxFile(
    (builder, weight) =>
      builder.op('MatMul', [builder.input('x', 'float32', ['batch', 32]), weight('w', [32, 16])]),
    ['batch', 16],
  );
  // Correlated inputs, since on independent ones nothing beats nearest rounding.
  const [common, own] = [noise(512 * 4, 1), noise(512 * 32, 2)];
  const x = own.map((value, at) => 0.3 * value + common[(at >> 5) * 4 + (at % 4)]);
  const data = writeSafetensors(join(scratch(), 'x.safetensors'), { x: tensor(x, [512, 32]) });
  const settings = { bits: 2, edge_bits: 2, format: 'qdq' };
  const { learning, output } = await learn('genie', { model, data }, settings);
  expect(learning.blocks[0].learned).toBeLessThan(0.6 * learning.blocks[0].rounded);
  expect(learning.undecided).toBeLessThan(0.01);
  const written = await openCheckpoint(output);
  expect(written.byName.get('w_quantized').dtype).toBe('U4');
  const column = valuesOf(floatView(written).byName.get('w')).filter((_, at) => at % 16 === 0);
  expect(new Set(column).size).toBeLessThanOrEqual(4);
  const slow = await learn('genie', { model, data }, { ...settings, rounding_rate: 0.001 });
  expect(slow.warnings).toEqual([expect.stringContaining('had not chosen a code')]);
});

test('with no data it makes images that other methods can calibrate on, and beats plain rounding', async () => {
  const widths = { bits: 3, activation_bits: 6, symmetric: false, edge_bits: 8 };
  const shown = [];
  const report = await learn(
    'genie',
    withoutData(CNN),
    { ...widths, ...FEW_IMAGES, image_steps: 60, steps: 60, rounding_rate: 0.2, batch_size: 8 },
    { onProgress: ({ images }) => images && shown.push(images) },
  );
  expect(shown[0]).toMatchObject({ kind: 'images', width: 28, height: 28, channels: 1 });
  expect(titlesOf(report)).toEqual(
    expect.arrayContaining(['The images it made', 'Error of each block']),
  );
  const { points } = report.charts.find(({ title }) => title === 'Distance from the statistics')
    .series[0];
  expect(points.at(-1)[1]).toBeLessThan(points[0][1] / 3);
  expect(report.learning.exportGap).toBeLessThan(0.02);
  const plain = await learn(
    'rtn',
    { ...withoutData(CNN), data: join(report.output, 'weightsmith-parts', 'images.safetensors') },
    widths,
  );
  expect(plain.notes).toContain('Calibrated on 32 examples.');
  expect(divergenceOf(report)).toBeLessThan(divergenceOf(plain) / 2);
}, 120_000);

test.each(['qdq', 'matmul_nbits', 'compressed_tensors'])(
  'a Transformer learns from examples, and %s holds what it learned',
  async (format) => {
    const widths = { bits: 2, symmetric: false, edge_bits: 8, format };
    const report = await learn('genie', VIT, {
      ...widths,
      samples: 64,
      steps: 60,
      rounding_rate: 0.2,
      batch_size: 16,
    });
    expect(report.learning.exportGap ?? 0).toBeLessThan(1e-3);
    expect(divergenceOf(report)).toBeLessThan(divergenceOf(await learn('rtn', VIT, widths)) / 2);
  },
  60_000,
);
