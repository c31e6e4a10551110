// How TAPTQ picks examples and searches for steps, against plain arithmetic.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { Wiring } from '../../src/graph/wiring';
import { matrixOf as weightsOf } from '../../src/methods/quantize/grid/bands';
import { chooseTypical } from '../../src/methods/quantize/taptq/clusters';
import { followsGelu } from '../../src/methods/quantize/taptq/modules';
import { randomFrom } from '../../src/compute/random';
import { RowSampler } from '../../src/methods/quantize/taptq/rows';
import { roundInputs, similarityTo } from '../../src/methods/quantize/taptq/similarity';
import { LayerSearch, minMaxInput } from '../../src/methods/quantize/taptq/steps';
import {
  bestOf,
  fullScan,
  searchTogether,
  ternary,
} from '../../src/methods/quantize/taptq/ternary';
import { context } from '../support/engine';
import { expectValues, noise, QUICK, total } from '../support/numbers';
import { bell, squares, upTo } from './taptqSupport';

function samplerOf(shape, node, most) {
  const [channels, ...rest] = shape;
  const layer = {
    shape,
    channels,
    outer: 1,
    inner: rest.reduce((a, b) => a * b),
    uses: [{ node }],
  };
  return new RowSampler(layer as never, most, randomFrom(1));
}

const GEMM = { op: 'Gemm', inputs: [], outputs: [], attributes: {} };

describe('picking examples', () => {
  const pointsOf = (places) => places.map((place) => Float64Array.of(place, 0));

  test('drops the smaller cluster, and takes the two nearest each centroid of the rest', async () => {
    const points = pointsOf([-3, -0.1, 0.1, 3, 47, 49.9, 50.1, 53, 1000, 1001]);
    for (const seed of upTo(5))
      expect(await chooseTypical(context, points, 4, seed)).toEqual({
        chosen: [1, 2, 5, 6],
        dropped: [8, 9],
      });
  });

  test('keeps a second cluster that is too large to be outliers', async () => {
    const points = pointsOf([-3, -1, 0, 1, 3, 997, 999, 1001, 1003]);
    const { chosen, dropped } = await chooseTypical(context, points, 4, 0);
    expect(dropped).toEqual([]);
    expect(chosen.filter((at) => at > 4)).toEqual([6, 7]);
  });

  test('drops nothing if too few would be left, and fills a cluster of one', async () => {
    const points = pointsOf([0, 0.9, 1, 1.1, 500, 1000, 1001, 1100]);
    const { chosen, dropped } = await chooseTypical(context, points, 6, 0);
    expect(dropped).toEqual([]);
    expect(chosen).toEqual([1, 2, 3, 4, 5, 6]);
  });

  test('gives as many different examples as asked, even of equal points', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(fc.integer({ min: 0, max: 3 }), { minLength: 1, maxLength: 14 }),
        fc.integer({ min: 1, max: 15 }),
        async (places, count) => {
          const { chosen, dropped } = await chooseTypical(context, pointsOf(places), count, 0);
          expect(new Set(chosen).size).toBe(Math.min(count, places.length));
          expect(chosen.every((at) => at < places.length && !dropped.includes(at))).toBe(true);
        },
      ),
      QUICK,
    ));
});

describe('the search', () => {
  test('finds every peak from 1 to 100 in at most 16 trials', async () => {
    let trials = 0;
    const found = await searchTogether(ternary, 100, async (candidates) => {
      trials++;
      return candidates.map((candidate, at) => -((candidate - at - 1) ** 2));
    });
    expect(found.map((scores) => bestOf(scores)[0])).toEqual(upTo(100).map((at) => at + 1));
    expect(trials).toBeLessThanOrEqual(16);
  });

  test('rounds inputs with ties to even, and each sign on its own grid', () => {
    const grid = { scale: 1, low: -4, high: 3 };
    const rounded = roundInputs(Float32Array.of(0.5, 1.5, 2.5, -1.5, 9, -9), grid);
    expect([...rounded]).toEqual([0, 2, 2, -2, 3, -4]);
    const split = minMaxInput([-0.25, 7], 4, true);
    expect([...roundInputs(Float32Array.of(-0.1, 2.4, 7), split)]).toEqual([-3 / 32, 2, 7]);
    expect(minMaxInput([0, 15], 4, true)).toEqual({ scale: 1, low: 0, high: 15 });
  });

  const [ROWS, WIDTH, CHANNELS] = [64, 48, 12];
  const [inputs, weights] = [bell(ROWS * WIDTH, 1), bell(CHANNELS * WIDTH, 2)];

  async function searched(strategy, granularity, gradient?) {
    const sampler = samplerOf([CHANNELS, WIDTH], GEMM, ROWS);
    const gradients = gradient && floatTensor(gradient, [ROWS, CHANNELS]);
    sampler.add(GEMM, floatTensor(inputs, [ROWS, WIDTH]), gradients);
    const scheme = { bits: 3, granularity, group_size: 16, symmetric: true, clip: 1 };
    const [sample, input] = [sampler.sample(), minMaxInput(sampler.range, 4, false)];
    const matrix = weightsOf(weights, CHANNELS);
    const search = await LayerSearch.begin(context, matrix, scheme, sample, input);
    const start = search.grid.scales;
    await search.searchWeights(strategy);
    return { search, start, input };
  }

  /** Per channel. */
  function errorsOf(steps, inputStep, gradient?) {
    const round = (value, step, half) =>
      step * Math.min(half - 1, Math.max(-half, Math.round(value / step)));
    return upTo(CHANNELS).map((channel) => {
      const errors = upTo(ROWS).map((row) => {
        let error = 0;
        for (let at = 0; at < WIDTH; at++) {
          const [x, w] = [inputs[row * WIDTH + at], weights[channel * WIDTH + at]];
          const step = steps[Math.floor(((channel * WIDTH + at) * steps.length) / weights.length)];
          error += x * w - round(x, inputStep, 8) * round(w, step, 4);
        }
        return error * (gradient?.[row * CHANNELS + channel] ?? 1);
      });
      return squares(errors);
    });
  }

  test.each([undefined, noise(ROWS * CHANNELS, 3)])(
    'a full scan gives each channel the best of its candidates (%#)',
    async (gradient) => {
      const { search, start, input } = await searched(fullScan, 'channel', gradient);
      const largest = upTo(CHANNELS).map((channel) =>
        Math.max(...weights.slice(channel * WIDTH, (channel + 1) * WIDTH).map(Math.abs)),
      );
      const candidates = upTo(100).map((at) => largest.map((max) => (0.012 * (at + 1) * max) / 4));
      const all = [start, ...candidates].map((steps) => errorsOf(steps, input.scale, gradient));
      const least = upTo(CHANNELS).map((channel) => Math.min(...all.map((row) => row[channel])));
      expectValues(errorsOf(search.grid.scales, input.scale, gradient), least, 0.01);
    },
  );

  test.each(['tensor', 'channel', 'group'])(
    'per %s, the ternary search comes near the full scan in a sixth of the trials',
    async (granularity) => {
      const [quick, full] = [
        await searched(ternary, granularity),
        await searched(fullScan, granularity),
      ];
      const errorOf = (steps) => total(errorsOf(steps, quick.search.input.scale));
      const found = errorOf(quick.search.grid.scales);
      expect(found).toBeLessThan(0.9 * errorOf(quick.start));
      expect(found).toBeLessThan(1.1 * errorOf(full.search.grid.scales));
      expect(6 * quick.search.trials).toBeLessThan(full.search.trials);
      expect(await quick.search.searchInput(ternary)).toBe(true);
      expect(errorOf(quick.search.grid.scales)).toBeLessThan(found);
    },
  );

  test('sampled rows hold the outlier, and estimate sums over all rows', () => {
    const values = noise(4000 * 8, 4).with(12_345, 20);
    const sampler = samplerOf([2, 8], GEMM, 256);
    sampler.add(GEMM, floatTensor(values, [4000, 8]));
    const { inputs: rows, shares } = sampler.sample();
    expect(rows.rows).toBe(256);
    expect(shares[Math.floor(rows.data.indexOf(20) / 8)]).toBe(1);
    const estimate = total(rows.data.map((value, at) => shares[at >> 3] * value ** 2));
    expect(Math.abs(estimate / squares(values) - 1)).toBeLessThan(0.15);
  });

  test.each([
    [[4, 3, 2, 2], [1, 3, 6, 6], { strides: [2, 2] }],
    [[6, 2, 3, 2], [2, 4, 5, 7], { group: 2, pads: [1, 0, 2, 1], dilations: [1, 2] }],
    [[3, 1, 3, 3], [1, 3, 6, 5], { group: 3, strides: [2, 1], auto_pad: 'SAME_LOWER' }],
    [[2, 2, 4], [1, 2, 9], { auto_pad: 'SAME_UPPER' }],
  ])('scores a convolution %j as the runtime computes it', async (kernel, shape, attributes) => {
    const [w, x] = [kernel, shape].map((dims, seed) =>
      floatTensor(
        noise(
          dims.reduce((a, b) => a * b),
          seed,
        ),
        dims,
      ),
    );
    const builder = new GraphBuilder();
    const operands = [builder.input('x', 'float32'), builder.constant(w)];
    builder.output('y', builder.op('Conv', operands, attributes));
    const session = await Session.ofGraph(builder.graph, new Map(), 1);
    const { y } = await session.use(() => session.run({ x }));
    const gradient = noise(y.data.length, 5);
    const pixels = y.data.length / shape[0] / kernel[0];
    const expected = new Float64Array(kernel[0]);
    gradient.forEach((g, at) => {
      expected[Math.floor(at / pixels) % kernel[0]] -= (g * Number(y.data[at])) ** 2;
    });

    const [node] = builder.graph.nodes;
    const sampler = samplerOf(kernel, node, 1000);
    sampler.add(node, x, floatTensor(gradient, y.shape));
    const sample = sampler.sample();
    const similarity = await similarityTo(context, w.data as Float32Array, sample);
    const nothing = new Float32Array(w.data.length);
    expectValues(await similarity(nothing, sample.inputs.data), expected, 1e-4);
  });

  test('recognises a GELU however it is written, and nothing else', () => {
    const builder = new GraphBuilder();
    const op = (name, ...operands) =>
      builder.op(
        name,
        operands.map((each) => (typeof each === 'number' ? builder.float(each) : each)),
      );
    const [x, other] = upTo(2).map((at) => op('MatMul', builder.input(`x${at}`, 'float32'), 1));
    const erf = op('Add', op('Erf', op('Div', x, Math.SQRT2)), 1);
    const cubic = op('Add', x, op('Mul', 0.044715, op('Pow', x, 3)));
    const tanh = op('Add', 1, op('Tanh', op('Mul', 0.79788, cubic)));
    const gelus = [
      op('Reshape', op('Gelu', x), builder.ints([-1, 4])),
      op('Mul', op('Mul', x, erf), 0.5),
      op('Mul', x, op('Mul', 0.5, erf)),
      op('Mul', op('Mul', 0.5, x), tanh),
      op('Mul', x, op('Sigmoid', op('Mul', x, 1.702))),
    ];
    const others = [
      x,
      op('Relu', x),
      op('Tanh', x),
      op('Mul', other, erf),
      op('Mul', gelus[1], other),
    ];
    const wiring = new Wiring(builder.graph);
    expect([...gelus, ...others].filter((value) => followsGelu(wiring, value))).toEqual(gelus);
  });
});
