import { expect, test } from 'vitest';
import { diffModels, tensorPair } from '../../src/jobs/diff';
import { context, refusal } from '../support/engine';
import { dot, extreme, minus } from '../support/naive';
import { noise, nudged, share } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';

function diff(a, b, base?) {
  return diffModels({ a: modelFile(a), b: modelFile(b), base: base && modelFile(base) }, context);
}

test.each(['F32', 'F64'])('the measures of %s tensors follow their definitions', async (dtype) => {
  const base = noise(70_003, 1);
  const b = nudged(base, 2);
  const a = nudged(b, 3);
  const [inA, inB, inBase] = [a, b, base].map((values) => ({
    w: tensor(values, [values.length], dtype),
  }));
  const [gap, changeA, changeB] = [minus(a, b), minus(a, base), minus(b, base)];
  const near = (value) => expect.closeTo(value, 7);
  const common = {
    relativeError: near(Math.sqrt(dot(gap, gap) / dot(b, b))),
    cosine: near(dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b))),
    maxDifference: near(Math.abs(extreme(gap))),
    nonFinite: 0,
  };
  expect((await diff(inA, inB)).overall).toEqual({
    ...common,
    signFlips: share(a.length, (index) => a[index] * b[index] < 0),
    changeKept: null,
  });
  expect((await diff(inA, inB, inBase)).overall).toEqual({
    ...common,
    signFlips: share(a.length, (index) => changeA[index] * changeB[index] < 0),
    changeKept: near(dot(changeA, changeB) / dot(changeB, changeB)),
  });
});

test.each([
  ['two zero tensors', [0, 0], [0, 0], { relativeError: 0, cosine: 1 }],
  ['a zero reference', [1, 0], [0, 0], { relativeError: null, cosine: null }],
  ['a zero subject', [0, 0], [3, 4], { relativeError: 1, cosine: null }],
  ['a shared mask', [-Infinity, 3], [-Infinity, 2], { relativeError: 0.5, nonFinite: 0 }],
  ['NaN on one side', [NaN, 3], [1, 2], { relativeError: 0.5, nonFinite: 1 }],
  ['the largest values', [2 ** 127], [-(2 ** 127)], { relativeError: 2, cosine: -1 }],
  ['unlike dtypes', tensor([1, 2], [2], 'BF16'), [1, 2], { relativeError: 0 }],
  [
    'large integers',
    tensor([2 ** 40 + 1], [1], 'I64'),
    tensor([2 ** 40], [1], 'I64'),
    { maxDifference: 1 },
  ],
])('%s', async (_, a, b, measures) => {
  expect((await diff({ w: a }, { w: b })).tensors[0]).toMatchObject(measures);
});

test('names are reconciled, and what is not compared is listed', async () => {
  const result = await diff(
    {
      'bert.norm.weight': [2],
      'bert.fc.weight': [1, 2],
      'bert.ids': tensor([9], [1], 'I64'),
      'classifier.bias': [1],
    },
    {
      'norm.gamma': [1],
      'fc.weight': [1, 2, 3],
      ids: tensor([1], [1], 'I64'),
      'pooler.weight': [1],
    },
  );
  expect(result).toMatchObject({
    tensors: [{ name: 'bert.ids' }, { name: 'bert.norm.weight' }],
    overall: { relativeError: 1 },
    onlyInA: ['classifier.bias'],
    onlyInB: ['pooler.weight'],
    skipped: [{ name: 'bert.fc.weight', reason: '2 against 3' }],
  });
});

test('of unequal vocabularies, the shared rows are compared', async () => {
  const embedding = (...values) => ({ 'wte.weight': tensor(values, [values.length, 1]) });
  const { tensors, notes } = await diff(embedding(3, 4, 99), embedding(3, 4));
  expect(tensors).toMatchObject([{ shape: [2, 1], relativeError: 0 }]);
  expect(notes.join()).toMatch(/3 and 2 rows/);
});

test('the base still counts when one side has a shorter vocabulary', async () => {
  const embedding = (...values) => ({ 'wte.weight': tensor(values, [values.length, 1]) });
  const { tensors } = await diff(embedding(2, 2, 1), embedding(3, 3), embedding(1, 1, 1));
  expect(tensors[0].changeKept).toBe(0.5);
});

test('models with nothing in common are refused', async () => {
  expect(await refusal(diff({ left: [1] }, { right: [1] }))).toMatch(/no tensor in common/);
});

test('the two histograms of a pair share their bins', async () => {
  const [a, b, base] = [
    [10, 14],
    [11, 18],
    [10, 10],
  ].map((w) => modelFile({ w }));
  const { histograms, fromBase } = await tensorPair(
    { a, b, base, tensor: 'w', fromBase: true },
    context,
  );
  const filled = ({ min, max, counts }) => [
    min,
    max,
    counts.flatMap((count, bin) => (count ? bin : [])),
  ];
  expect(fromBase).toBe(true);
  expect(histograms.map(filled)).toEqual([
    [0, 8, [0, 64]],
    [0, 8, [16, 127]],
  ]);
});
