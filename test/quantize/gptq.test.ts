import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { matrixOf } from '../../src/compute/linalg';
import { whole } from '../../src/compute/spans';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { runRecipe } from '../../src/jobs/run';
import { feedbackOf } from '../../src/methods/quantize/gptq/feedback';
import { Patches } from '../../src/graph/patches';
import { roundChannels } from '../../src/methods/quantize/gptq/round';
import { matrixOf as channelsOf } from '../../src/methods/quantize/grid/bands';
import { codesOf, dequantize, fitGrid } from '../../src/methods/quantize/grid/grid';
import { quantizeRecipe } from '../../src/protocol/recipe';
import { context } from '../support/engine';
import { expectValues, noise, QUICK } from '../support/numbers';
import { root, scratch } from '../support/scratch';
import {
  correlated,
  DEFAULTS,
  expectCodes,
  hessianOf,
  naiveCodes,
  outputError,
  outputsOf,
  rowsOf,
  SCHEME,
} from './gptqSupport';

async function rounded(weights, hessian, scheme = {}, parameters = DEFAULTS) {
  const [width, channels] = [hessian.length, weights.length / hessian.length];
  const matrix = channelsOf(weights, channels);
  const plain = fitGrid(matrix, { ...SCHEME, ...scheme });
  const grid = { ...plain, codes: new Uint8Array(weights.length) };
  const square = matrixOf(width, width, Float64Array.from(hessian.flat()));
  const feedback = await feedbackOf(context, square, parameters);
  await roundChannels(context, matrixOf(channels, width, weights), grid, feedback, whole(channels));
  return { matrix, plain, grid };
}

const schemes = fc.record({
  bits: fc.integer({ min: 2, max: 8 }),
  granularity: fc.constantFrom('tensor', 'channel', 'group'),
  group_size: fc.integer({ min: 2, max: 40 }),
  symmetric: fc.boolean(),
  clip: fc.constantFrom(1, 0.9, 'mse'),
  scaleType: fc.constantFrom('F32', 'F16', 'BF16'),
});

describe('rounding with feedback', () => {
  test.each([
    [37, { bits: 2, granularity: 'tensor', clip: 'mse' }, false],
    [64, { bits: 8, symmetric: false, scaleType: 'BF16' }, true],
    [131, { bits: 3, clip: 0.7 }, false],
    [270, { granularity: 'group', group_size: 32, symmetric: false }, true],
  ])('gives the codes of the naive method at width %i with %o', async (width, scheme, sorts) => {
    const weights = noise(20 * width, width);
    const hessian = hessianOf(rowsOf(correlated(150, width, 1), width));
    const parameters = { damping: sorts ? 0.01 : 0.05, act_order: sorts };
    const { grid } = await rounded(weights, hessian, scheme, parameters);
    expectCodes(grid, naiveCodes(rowsOf(weights, width), hessian, grid, parameters));
  });

  test('serves the channels past the first band', async () => {
    const weights = noise(1300 * 10, 1);
    const hessian = hessianOf(rowsOf(correlated(30, 10, 2), 10));
    const { grid } = await rounded(weights, hessian, { granularity: 'group', group_size: 4 });
    expectCodes(grid, naiveCodes(rowsOf(weights, 10), hessian, grid));
  });

  test('is plain rounding where inputs are uncorrelated or dead', () =>
    fc.assert(
      fc.asyncProperty(schemes, fc.nat(150), fc.nat(2), async (scheme, extra, kind) => {
        const diagonal = [...noise(1 + extra, 3)].map((size) => [1, 0, Math.max(0, size)][kind]);
        const hessian = diagonal.map((size, at) => diagonal.map(() => 0).with(at, size));
        const { matrix, plain, grid } = await rounded(noise(5 + 5 * extra, extra), hessian, scheme);
        expectValues(grid.codes, codesOf(matrix, plain));
      }),
      QUICK,
    ));

  test('changes the output less than plain rounding where inputs are correlated', () =>
    fc.assert(
      fc.asyncProperty(schemes, fc.nat(999), fc.boolean(), async (scheme, seed, sorts) => {
        const width = 24 + (seed % 20);
        const [weights, inputs] = [
          noise(24 * width, seed),
          rowsOf(correlated(80, width, seed + 1), width),
        ];
        const parameters = { ...DEFAULTS, act_order: sorts };
        const { matrix, plain, grid } = await rounded(
          weights,
          hessianOf(inputs),
          scheme,
          parameters,
        );
        const [own, usual] = [grid, plain].map((each) =>
          outputError(inputs, rowsOf(weights, width), rowsOf(dequantize(matrix, each), width)),
        );
        expect(own).toBeLessThan(usual);
      }),
      { ...QUICK, numRuns: 30 },
    ));
});

describe('patches', () => {
  test.each([
    [[4, 3, 3, 3], [2, 3, 7, 6], { pads: [1, 0, 2, 1], strides: [2, 1] }],
    [[6, 2, 2, 3], [1, 6, 8, 9], { group: 3, dilations: [3, 2], pads: [0, 2, 1, 0] }],
    [[8, 1, 3, 3], [1, 4, 6, 6], { group: 4, auto_pad: 'SAME_UPPER', strides: [2, 2] }],
    [[2, 2, 4, 2], [1, 2, 5, 5], { auto_pad: 'SAME_LOWER' }],
    [[3, 2, 4], [2, 2, 11], { auto_pad: 'VALID', strides: [3] }],
    [[2, 2, 2, 3, 2], [1, 2, 4, 4, 5], { pads: [1, 1, 0, 0, 1, 1] }],
  ])("times weights %j give the runtime's Conv of %j with %j", async (dims, shape, attributes) => {
    const [weights, input] = [dims, shape].map((sizes, seed) =>
      noise(
        sizes.reduce((a, b) => a * b),
        seed,
      ),
    );
    const builder = new GraphBuilder();
    const sides = [builder.input('x', 'float32'), builder.constant(floatTensor(weights, dims))];
    builder.output('y', builder.op('Conv', sides, attributes));
    const session = await Session.ofGraph(builder.graph, new Map(), 1);
    const { y } = await session.use(() => session.run({ x: floatTensor(input, shape) }));

    const patches = new Patches(builder.graph.nodes[0], dims, shape);
    const filters = rowsOf(weights, weights.length / dims[0]);
    const perGroup = dims[0] / ('group' in attributes ? attributes.group : 1);
    const byFilter = filters.map((filter, at) => {
      const rows = rowsOf(patches.of(input, Math.floor(at / perGroup)).data, filter.length);
      return rowsOf(outputsOf(rows, [filter]).flat(), patches.count / shape[0]);
    });
    const found = byFilter[0].flatMap((_, image) => byFilter.flatMap((images) => images[image]));
    expectValues(found, y.data, 1e-5);
  });

  test('that are limited in number reach every row and column, and differ by draw', () => {
    const node = { op: 'Conv', inputs: [], outputs: [], attributes: {} };
    const places = new Float32Array(256).map((_, at) => at);
    const draws = [0, 1, 2, 3].map((draw) => [
      ...new Patches(node, [1, 1, 1, 1], [1, 1, 16, 16], 16, draw).of(places, 0).data,
    ]);
    for (const draw of draws) expect(draw.map((at) => at >> 4)).toEqual([...Array(16).keys()]);
    expect(new Set(draws.flat().map((at) => at % 16)).size).toBe(16);
    expect(new Set(draws.map(String)).size).toBe(4);
  });
});

describe('in a recipe', () => {
  const grouped = { granularity: 'group', group_size: 32 };
  test.each([
    ['faded', 'out.onnx', { format: 'matmul_nbits', ...grouped, symmetric: false }],
    ['faded', 'out.onnx', { format: 'qdq', bits: 3 }],
    ['faded', 'out', { format: 'compressed_tensors', ...grouped }],
    ['depthwise', 'out.onnx', { format: 'qdq', bits: 3, activation_bits: 8 }],
  ])('it stays closer to %s than plain rounding, in %s with %j', async (name, out, settings) => {
    const model = join(root, 'media', 'sample', name);
    const data = join(model, 'test-images-idx3-ubyte.gz');
    const parameters = { bits: 4, samples: 16, test_samples: 60, latency: false, ...settings };
    const reports = [];
    for (const method of ['gptq', 'rtn']) {
      // A plan with a rule is tested on the half of the data that GPTQ is.
      const recipe = quantizeRecipe({
        model,
        method,
        data,
        parameters,
        layers: [{ match: '*', method }],
      });
      reports.push(await runRecipe({ recipe, out: join(scratch(), out), force: false }, context));
    }
    const [own, plain] = reports.map(({ accuracy }) => accuracy.tasks[0].klDivergence);
    expect(reports[0].format).toBe(settings.format);
    expect(own).toBeLessThan(0.8 * plain);
    expect(reports[0].charts[0].series[0].points).toHaveLength(
      reports[0].layers.filter((layer) => layer.settings?.method === 'gptq').length,
    );
  });
});
