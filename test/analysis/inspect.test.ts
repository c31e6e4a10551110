import { describe, expect, test } from 'vitest';
import { scanRisks } from '../../src/analysis/risk';
import { SLICE } from '../../src/compute/spans';
import { overview, tensorDetail, tensorRounding } from '../../src/jobs/inspect';
import { openModel } from '../../src/jobs/models';
import { context, refusal } from '../support/engine';
import { dot, mean } from '../support/naive';
import { expectValues, integers, noise, total } from '../support/numbers';
import { modelFile, modelFolder, tensor } from '../support/safetensors';

// GPT-2 stores this layer with its output channels along axis 1.
const NAMES = ['fc.weight', 'mlp.c_fc.weight'];

function modelWith(entry, axis = 0) {
  return openModel(
    modelFolder('m', { [NAMES[axis]]: entry }, { 'config.json': { model_type: 'gpt2' } }),
  );
}

async function detailOf(entry, axis = 0, mostBars?) {
  return tensorDetail(await modelWith(entry, axis), NAMES[axis], context, mostBars);
}

function channelOf(index, shape, axis) {
  return axis === 1
    ? index % shape[1]
    : Math.floor(index / shape.slice(1).reduce((a, b) => a * b, 1));
}

function channelRanges(values, shape, axis) {
  const [min, max] = [Array(shape[axis]).fill(Infinity), Array(shape[axis]).fill(-Infinity)];
  values.forEach((value, index) => {
    const channel = channelOf(index, shape, axis);
    min[channel] = Math.min(min[channel], value);
    max[channel] = Math.max(max[channel], value);
  });
  return { min, max };
}

const LAYOUTS = [
  [[7], 0],
  [[5, 3], 0],
  [[1, 50], 0],
  [[6, 3, 3, 3], 0],
  [[3, 40_001], 0],
  [[5, 3], 1],
  [[300, 333], 1],
  [[2, 40_001], 1],
];
const sized = (shape) =>
  noise(
    shape.reduce((a, b) => a * b),
    1,
  );

describe('ranges', () => {
  test.each([...LAYOUTS, [[4201, Math.ceil(SLICE / 4200)], 0]])(
    'of %j along axis %i',
    async (shape, axis) => {
      const values = sized(shape);
      const detail = await detailOf(tensor(values, shape), axis);
      const { min, max } = channelRanges(values, shape, axis);
      expect(detail.channels.axis).toBe(axis);
      expectValues(detail.channels.min, min);
      expectValues(detail.channels.max, max);
      expect([detail.min, detail.max]).toEqual([
        min.reduce((a, b) => Math.min(a, b)),
        max.reduce((a, b) => Math.max(a, b)),
      ]);
      expect(detail.mean).toBeCloseTo(mean(values), 10);
      expect(detail.std).toBeCloseTo(
        Math.sqrt(dot(values, values) / values.length - mean(values) ** 2),
        10,
      );
      expect(total(detail.histogram.counts)).toBe(values.length);
    },
  );

  test.each(['F32', 'BF16', 'F64'])('leave out NaN and infinity in %s', async (dtype) => {
    const detail = await detailOf(tensor([NaN, Infinity, 1, -Infinity, 3, 5], [3, 2], dtype));
    expect(detail).toMatchObject({
      min: 1,
      max: 5,
      mean: 3,
      nonFinite: 3,
      channels: { min: [null, 1, 3], max: [null, 1, 5] },
    });
    expect(detail.std).toBeCloseTo(Math.sqrt(8 / 3), 12);
    expect(total(detail.histogram.counts)).toBe(3);
  });

  test('of scalars, empty tensors and tensors without a finite value', async () => {
    const nothing = { min: null, max: null, mean: null, std: null };
    expect(await detailOf(tensor([2], []))).toMatchObject({
      min: 2,
      std: 0,
      channels: { axis: null, min: [2] },
    });
    expect(await detailOf(tensor([], [0, 3]))).toMatchObject({ ...nothing, nonFinite: 0 });
    expect(await detailOf(tensor([], [3, 0]))).toMatchObject({ ...nothing, nonFinite: 0 });
    expect(await detailOf(tensor([NaN, NaN]))).toMatchObject({ ...nothing, nonFinite: 2 });
  });

  test('keep their precision far from zero', async () => {
    expect(await detailOf(tensor([2 ** 40 + 1, 2 ** 40 + 3], [2], 'I64'))).toMatchObject({
      min: 2 ** 40 + 1,
      std: 1,
    });
    expect((await detailOf(tensor([2 ** 23 + 1, 2 ** 23 + 3]))).std).toBe(1);
    const wide = await detailOf(tensor([-(2 ** 127), 2 ** 127]));
    expect([wide.std, wide.histogram.counts[0], wide.histogram.counts.at(-1)]).toEqual([
      2 ** 127,
      1,
      1,
    ]);
  });

  test('neighbouring channels share a bar when there are too many', async () => {
    const { channels } = await detailOf(tensor([1, 2, 0, 9, 3, 4, -1, 0, 5, 6], [5, 2]), 0, 2);
    expect(channels).toMatchObject({ count: 5, perBar: 3, min: [0, -1], max: [9, 6], widest: 1 });
    expect([channels.ranges.max, total(channels.ranges.counts)]).toEqual([9, 5]);
  });
});

test.each(['F32', 'I32'])(
  'the histogram of %s has equal bins, the last one closed',
  async (dtype) => {
    const values = integers(70_001, 2, 256);
    const counts = Array(128).fill(0);
    for (const value of values) counts[Math.min(127, (value + 256) >> 2)]++;
    expect((await detailOf(tensor(values, [1, 70_001], dtype))).histogram).toEqual({
      min: -256,
      max: 256,
      counts,
    });
  },
);

test.each(LAYOUTS.slice(1))('the rounding error of %j along axis %i', async (shape, axis) => {
  const values = sized(shape).map(
    (value, index) => value * (channelOf(index, shape, axis) % 4 === 1 ? 0 : 1),
  );
  const { min, max } = channelRanges(values, shape, axis);
  const limits = min.map((low, channel) => Math.max(-low, max[channel]));
  const largest = limits.reduce((a, b) => Math.max(a, b));
  const error = (bits, limitAt) => {
    const gaps = Array.from(values, (value, index) => {
      const step = limitAt(index) / (2 ** (bits - 1) - 1);
      return step === 0 ? 0 : value - Math.round(value / step) * step;
    });
    return expect.closeTo(Math.sqrt(dot(gaps, gaps) / dot(values, values)), 6);
  };
  expect(
    await tensorRounding(await modelWith(tensor(values, shape), axis), NAMES[axis], context),
  ).toEqual(
    [8, 4].map((bits) => ({
      bits,
      perTensor: error(bits, () => largest),
      perChannel: error(bits, (index) => limits[channelOf(index, shape, axis)]),
    })),
  );
});

test('the risk scan puts NaN first, then the widest spread, and passes over healthy vectors', async () => {
  const matrix = (widest) => tensor([0, 1, 0, 1, 0, widest], [3, 2]);
  const model = await openModel(
    modelFile({
      even: matrix(1),
      uneven: matrix(50),
      bias: [1, 900],
      broken: [NaN, 1],
      ids: tensor([1], [1], 'I64'),
    }),
  );
  expect(await scanRisks(model, context)).toMatchObject({
    scanned: 4,
    total: 4,
    withNonFinite: 1,
    worst: [
      { name: 'broken', nonFinite: 1 },
      { name: 'uneven', spread: 50 },
      { name: 'even', spread: 1 },
    ],
  });
});

test('the overview sums each kind of module over the layers', async () => {
  const path = modelFile({
    'h.0.fc.weight': [1, 2],
    'h.0.fc.bias': [1],
    'h.1.fc.weight': [1, 2],
    'out.weight': [1],
  });
  expect(overview(await openModel(path))).toMatchObject({
    parameters: 6,
    bytes: 24,
    merged: false,
    modules: [
      { label: 'fc', bytes: 20 },
      { label: 'out', bytes: 4 },
    ],
  });
});

test('a misspelt tensor gets a suggestion', async () => {
  expect(await refusal(tensorDetail(await modelWith([1]), 'fc.wieght', context))).toContain(
    'Did you mean "fc.weight"?',
  );
});
