import { describe, expect, test } from 'vitest';
import { IGNORED } from '../../src/data/types';
import { floatTensor, GraphBuilder, intTensor } from '../../src/graph/builder';
import { buildNetwork } from '../../src/graph/families';
import { loadWeights } from '../../src/graph/weights';
import { CancelledError } from '../../src/protocol/errors';
import { train } from '../../src/train/loop';
import { crossEntropy, klDivergence, meanSquaredError } from '../../src/train/losses';
import { adam } from '../../src/train/adam';
import { sgd } from '../../src/train/optimisers';
import { feedsOf, open, readCases, tensorsOf } from '../families/cases';
import { context, refusal } from '../support/engine';
import { expectValues, noise, share, total } from '../support/numbers';
import { references, runGraph } from './support';

const objective = (b) => crossEntropy(b, 'logits', b.input('labels', 'int64'));

function linearTraining(changes = {}) {
  const b = new GraphBuilder();
  b.output(
    'logits',
    b.op('Gemm', [b.input('x', 'float32'), b.weight('weight', [4, 3]), b.weight('bias', [3])]),
  );
  return {
    path: 'model',
    graph: b.graph,
    weights: new Map(Object.entries({ weight: noise(12, 1), bias: noise(3, 2) })),
    objective,
    batches: () => [
      { x: floatTensor(noise(20, 3), [5, 4]), labels: intTensor([0, 2, IGNORED, 1, 2]) },
    ],
    steps: 12,
    optimiser: adam(),
    schedule: { rate: 0.1, warmup: 3 },
    ...changes,
  };
}

describe('agrees with PyTorch', () => {
  test.each([
    ['adam', adam(), 0.1, 'constant', undefined],
    ['adamw', adam({ beta1: 0.8, beta2: 0.9, weightDecay: 0.2 }), 0.1, 'cosine', undefined],
    ['sgd', sgd(), 0.5, 'linear', 0.3],
    ['momentum', sgd({ momentum: 0.9, weightDecay: 0.1 }), 0.3, 'cosine', undefined],
  ])('over twelve steps of %s', async (name, optimiser, rate, decay, largestNorm) => {
    const { weights, losses } = await train(
      linearTraining({ optimiser, largestNorm, schedule: { rate, decay, warmup: 3 } }),
      context,
    );
    const expected = references.trained[name];
    expectValues(losses, expected.losses, 1e-5);
    for (const [tensor, values] of weights) expectValues(values, expected[tensor], 1e-5);
  });

  test('on squared error and KL divergence', async () => {
    const b = new GraphBuilder();
    const [ours, theirs] = [1, 2].map((seed) =>
      b.constant(
        floatTensor(
          noise(24, seed).map((value) => value * 3),
          [2, 3, 4],
        ),
      ),
    );
    b.output('mse', meanSquaredError(b, ours, theirs));
    b.output('kl', klDivergence(b, ours, theirs, 2));
    const found = await runGraph(b.graph, {});
    for (const name of ['mse', 'kl'])
      expectValues(found[name].data, [references.losses[name]], 1e-5);
  });
});

test('a two-layer network learns whether two numbers have the same sign', async () => {
  const b = new GraphBuilder();
  const hidden = b.op('Gemm', [
    b.input('x', 'float32'),
    b.weight('in', [2, 16]),
    b.weight('bias', [16]),
  ]);
  b.output('logits', b.op('MatMul', [b.op('Relu', [hidden]), b.weight('out', [16, 2])]));
  const start = new Map(
    Object.entries({ in: noise(32, 1), bias: noise(16, 2), out: noise(32, 3) }),
  );
  const batch = (size, seed) => {
    const x = noise(2 * size, seed);
    const labels = Array.from({ length: size }, (_, row) =>
      Number(x[2 * row] * x[2 * row + 1] > 0),
    );
    return { x: floatTensor(x, [size, 2]), labels: intTensor(labels) };
  };
  const accuracy = async (weights) => {
    const unseen = batch(500, 9);
    const { data } = (await runGraph(b.graph, unseen, weights)).logits;
    return share(
      500,
      (row) => Number(data[2 * row + 1] > data[2 * row]) === Number(unseen.labels.data[row]),
    );
  };
  const batches = (epoch) => [0, 1, 2].map((index) => batch(32, 10 + 3 * epoch + index));
  const settings = { steps: 400, optimiser: adam(), schedule: { rate: 0.05, decay: 'cosine' } };
  const { weights, losses } = await train(
    { path: 'model', graph: b.graph, weights: start, objective, batches, ...settings },
    context,
  );
  expect(losses).toHaveLength(400);
  expect(await accuracy(start)).toBeLessThan(0.7);
  expect(await accuracy(weights)).toBeGreaterThan(0.96);
});

test.each(['BertForSequenceClassification', 'LlamaForSequenceClassification', 'timm resnet'])(
  'a small step on a whole batch lowers the loss as its gradient predicts: %s',
  async (name) => {
    const reference = readCases('cases')[name];
    const checkpoint = await open(tensorsOf(reference), reference.config);
    const { graph } = buildNetwork(checkpoint);
    const start = loadWeights(graph, checkpoint);
    const batches = () => [
      { ...feedsOf(reference), labels: intTensor([1, 0, 2].slice(0, reference.shape[0])) },
    ];
    const rate = 1e-4;
    const step = (weights) =>
      train(
        {
          path: name,
          graph,
          weights,
          objective,
          batches,
          steps: 1,
          optimiser: sgd(),
          schedule: { rate },
        },
        context,
      );
    const first = await step(start);
    const drop = first.losses[0] - (await step(first.weights)).losses[0];
    const moves = [...start].map(([tensor, values]) =>
      total(values.map((value, at) => (value - first.weights.get(tensor)[at]) ** 2)),
    );
    expect(drop / (total(moves) / rate)).toBeCloseTo(1, 1);
    expect(moves.filter((_, at) => [...start.keys()][at].includes('running_')).some(Boolean)).toBe(
      false,
    );
  },
);

test('moves only the trainable weights', async () => {
  const { weights } = await train(linearTraining({ trainable: ['bias'] }), context);
  expect(weights.get('weight')).toEqual(noise(12, 1));
  expect(weights.get('bias')).not.toEqual(noise(3, 2));
});

test('reports its stage, and stops when cancelled', async () => {
  const controller = new AbortController();
  const onProgress = ({ stage }) => stage === 'Training' && setImmediate(() => controller.abort());
  const work = train(linearTraining({ steps: 1e9 }), {
    ...context,
    signal: controller.signal,
    onProgress,
  });
  await expect(work).rejects.toThrow(CancelledError);
});

test.each([
  [{ steps: 0 }, 'steps: It is 0'],
  [{ schedule: { rate: NaN } }, 'learning rate'],
  [{ schedule: { rate: 1, warmup: 12 } }, 'from 0 to 11'],
  [{ largestNorm: 0 }, 'gradient norm'],
  [{ trainable: [] }, 'none of the weights'],
  [{ batches: () => [] }, 'no examples'],
  [{ schedule: { rate: 1e39 } }, 'not finite at step 2'],
])('refuses %j', async (changes, message) => {
  expect(await refusal(train(linearTraining(changes), context))).toMatch(message);
});
