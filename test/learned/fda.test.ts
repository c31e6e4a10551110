import { join } from 'node:path';
import { expect, test } from 'vitest';
import { matrixOf } from '../../src/compute/linalg';
import { gaussians, randomFrom, reshuffled } from '../../src/compute/random';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { blockBetween } from '../../src/graph/cutting';
import { TrainableBlock } from '../../src/methods/merge/learned/blocks';
import { fitBlock, TARGET } from '../../src/methods/merge/learned/fitting';
import { anchorsFromRows, shapeAnchors } from '../../src/methods/merge/learned/fda/anchors';
import { withMatcher } from '../../src/methods/merge/learned/fda/matching';
import { context, refusal } from '../support/engine';
import { expectValues, nudged } from '../support/numbers';
import { learn, mlp, randomWeights, range, regressionSuite, weightsIn } from './support';

function matchingOf(graph, base, expert, shape, distance = 'squared') {
  const trainable = new TrainableBlock('all', blockBetween(graph, 'x', 'features'), [
    ...graph.weights.keys(),
  ]);
  const like = { x: floatTensor(new Float32Array(shape[0] * shape[1]), shape) };
  return { path: 'toy', trainable, base, expert, like, distance };
}

function withDiagonal(anchors, work) {
  const weights = (values) => new Map([['w0', Float32Array.from(values)]]);
  return withMatcher(
    matchingOf(mlp([2, 2]), weights([0, 0, 0, 0]), weights([3, 0, 0, 1]), [anchors, 2]),
    context,
    work,
  );
}

test('the cost is lowest along the direction that changed most, and 0 for both axes together', async () => {
  const costOf = (x) =>
    withDiagonal(x.length / 2, async (match) => (await match(Float32Array.from(x))).cost);
  const costs = [
    await costOf([1, 0]),
    await costOf([1, 1]),
    await costOf([0, 1]),
    await costOf([1, 0, 0, 1]),
  ];
  expectValues(costs, [0.05132, 0.29289, 0.68377, 0], 1e-5);
});

test('descent from (1, 1) ends along (1, 0)', async () => {
  const anchor = Float32Array.of(1, 1);
  await withDiagonal(1, async (match) => {
    for (let step = 0; step < 2000; step++)
      (await match(anchor)).gradient.forEach((slope, at) => (anchor[at] -= 0.05 * slope));
  });
  expect(Math.abs(anchor[1] / anchor[0])).toBeLessThan(0.01);
});

test.each([
  ['Tanh', 'cosine'],
  ['Relu', 'squared'],
])(
  'on a residual %s block, the first-order route agrees with differences of the cost',
  async (activation, distance) => {
    const builder = new GraphBuilder();
    const x = builder.input('x', 'float32', ['batch', 5]);
    const inner = builder.op(activation, [
      builder.op('Gemm', [x, builder.weight('up', [7, 5])], { transB: 1 }),
    ]);
    builder.output(
      'features',
      builder.op('Add', [
        x,
        builder.op('Gemm', [inner, builder.weight('down', [5, 7])], { transB: 1 }),
      ]),
    );
    const random = randomFrom(2);
    const base = randomWeights(builder.graph, random);
    const expert = new Map(
      [...base].map(([name, values], seed) => [name, nudged(values, seed, 0.2)]),
    );
    const anchors = gaussians(20, random);
    await withMatcher(
      matchingOf(builder.graph, base, expert, [4, 5], distance),
      context,
      async (match) => {
        const expected = [];
        for (const at of range(20)) {
          const costAt = async (step) => (await match(anchors.with(at, anchors[at] + step))).cost;
          expected.push(((await costAt(2e-3)) - (await costAt(-2e-3))) / 4e-3);
        }
        const { gradient } = await match(anchors);
        expect(
          Math.hypot(...expected.map((value, at) => value - gradient[at])) /
            Math.hypot(...expected),
        ).toBeLessThan(1e-2);
      },
    );
  },
);

test('anchors from weights use every row once, then means of pairs', () => {
  const anchors = anchorsFromRows(
    [matrixOf(2, 2, Float32Array.of(2, 0, 0, 2))],
    [5, 2],
    randomFrom(0),
  );
  expect([String(anchors.slice(0, 2)), String(anchors.slice(2, 4))].sort()).toEqual(['0,2', '2,0']);
  for (const row of range(5)) expect(anchors[2 * row] + anchors[2 * row + 1]).toBe(2);
});

const suite = await regressionSuite();

test('from the base, with the network as one block, it halves the error of tuned task arithmetic', async () => {
  const { graph, base, tasks, errorOf, bestSum } = suite;
  async function errorWith(steps) {
    const batches = [];
    let trainable;
    for (const [seed, { weights }] of tasks.entries()) {
      const matching = matchingOf(graph, base, weights, [32, 32]);
      const start = gaussians(32 * 32, randomFrom(seed), 0.01);
      const { values, targets } = await shapeAnchors(
        matching,
        start,
        { steps, rate: 0.01, onCost: () => {} },
        context,
      );
      batches.push(reshuffled([{ x: floatTensor(values, [32, 32]), [TARGET]: targets }], () => 0));
      ({ trainable } = matching);
    }
    const origin = await trainable.pack((name) => base.get(name));
    const fitting = {
      path: 'toy',
      origin,
      directions: [origin.map(() => 1)],
      initial: 0,
      frozen: new Map(),
      batches,
    };
    const { weights } = await fitBlock(
      trainable,
      { ...fitting, distance: 'squared', steps: 300, rate: 1e-3, onStep: () => {} },
      context,
    );
    return errorOf(trainable.unpack(weights));
  }
  const baseline = await bestSum();
  expect(await errorWith(200)).toBeLessThan(baseline / 2);
  expect(await errorWith(1)).toBeGreaterThan(baseline);
});

const bare = suite.tasks.map(({ entry: { model } }) => ({ model }));

test.each([
  [{}],
  [{ init: 'weights' }],
  [{ start: 'ties' }],
  [{ start: 'base', learning_rate: 1e-3 }],
])('without data it improves on its start: %j', async (parameters) => {
  const errorWith = async (more) =>
    suite.errorOf(
      await weightsIn(
        (await learn('fda', suite.basePath, bare, { ...parameters, ...more })).output,
      ),
    );
  expect(await errorWith({})).toBeLessThan(
    0.8 * (await errorWith({ anchor_steps: 1, steps: 1, learning_rate: 1e-9 })),
  );
});

test('a finished merge can be the start, and saved anchors give the same result again', async () => {
  const settings = { anchor_steps: 10, steps: 10 };
  const start = await learn('ties', suite.basePath, bare, { density: 0.5 });
  const first = await learn('fda', suite.basePath, bare, { ...settings, start: 'ties' });
  const second = await learn('fda', suite.basePath, bare, {
    steps: 10,
    start_model: start.output,
    reuse: first.output,
  });
  expect(await weightsIn(second.output)).toEqual(await weightsIn(first.output));
  expect(second.learning).toEqual(first.learning);

  const foreign = join(first.output, 'weightsmith-parts', 'task0.anchors.safetensors');
  expect(await refusal(learn('fda', suite.basePath, bare, { reuse: foreign }))).toMatch(
    /do not fit task1: they differ in their expert/,
  );
});
