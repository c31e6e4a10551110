// The numbers are those worked by hand for the method.
import { expect, test } from 'vitest';
import { randomFrom, reshuffled } from '../../src/compute/random';
import { floatTensor } from '../../src/graph/builder';
import { blockBetween } from '../../src/graph/cutting';
import { TrainableBlock } from '../../src/methods/merge/learned/blocks';
import { fitBlock, ROW_WEIGHTS, TARGET } from '../../src/methods/merge/learned/fitting';
import { adam, adamOnCoefficients } from '../../src/train/adam';
import { context } from '../support/engine';
import { expectValues, noise } from '../support/numbers';
import {
  classificationSuite,
  dataFile,
  learn,
  mlp,
  onnxFile,
  outputOf,
  randomWeights,
  range,
  squaredGap,
  weightsIn,
} from './support';

/** With so large an epsilon, a step of Adam takes the gradient itself from 0.3. */
const PLAIN_STEP = { rate: 1e9, adam: { epsilon: 1e9 } };
const gradientOf = (coefficients) => coefficients.map((value) => 0.3 - value);

const floats = (values) => Float32Array.from(values);
const blockOf = (graph) =>
  new TrainableBlock('all', blockBetween(graph, 'x', 'features'), [...graph.weights.keys()]);

async function fit(graph, origin, directions, samples, settings) {
  const losses = [];
  const batches = samples.map(([x, y]) => {
    const [input, target] = [x, y].map((row) => floatTensor(row, [1, row.length]));
    return reshuffled(
      [{ x: input, [TARGET]: target, [ROW_WEIGHTS]: floatTensor([1 / samples.length]) }],
      () => 0,
    );
  });
  const fitted = await fitBlock(
    blockOf(graph),
    {
      path: 'toy',
      origin: floats(origin),
      directions: directions.map(floats),
      initial: 0.3,
      frozen: new Map(),
      distance: 'weighted',
      batches,
      onStep: (each) => losses.push(each.reduce((a, b) => a + b)),
      ...settings,
    },
    context,
  );
  return { ...fitted, losses };
}

const pair = (settings) =>
  fit(
    mlp([2, 1]),
    [0, 0],
    [
      [1, 2],
      [3, -1],
    ],
    [
      [[1, 0], [1]],
      [[0, 1], [-1]],
    ],
    settings,
  );

test('the first loss is 0.4325, and one Adam step moves each coefficient against its gradient', async () => {
  const { losses, coefficients } = await pair({ steps: 1, rate: 0.1 });
  expect(losses[0]).toBeCloseTo(0.4325, 6);
  expectValues(coefficients[0], [0.2, 0.2], 1e-6);
  expectValues(coefficients[1], [0.2, 0.4], 1e-6);
});

test('the gradients of the coefficients are [0.1, 1.3] and [0.3, -0.65]', async () => {
  const { coefficients } = await pair({
    steps: 1,
    ...PLAIN_STEP,
  });
  expectValues(gradientOf(coefficients[0]), [0.1, 1.3], 1e-6);
  expectValues(gradientOf(coefficients[1]), [0.3, -0.65], 1e-6);
});

test('sharing the moments is Adam on every coefficient, also where epsilon matters', () => {
  const directions = [noise(50, 1), noise(50, 2).map((value) => value * 1e-8)];
  const [ours, theirs] = [0, 1].map(() => directions.map(() => new Float32Array(50)));
  const shared = adamOnCoefficients({ origin: noise(50, 3), directions, coefficients: ours })(50);
  const separate = directions.map(() => adam()(50));
  for (const step of range(20)) {
    const gradient = noise(50, 10 + step);
    shared(new Float32Array(50), gradient, 0.1);
    separate.forEach((update, t) =>
      update(
        theirs[t],
        gradient.map((value, at) => value * directions[t][at]),
        0.1,
      ),
    );
  }
  for (const t of range(2)) expectValues(ours[t], theirs[t], 1e-5);
});

test('a coefficient is free to go negative', async () => {
  const { weights, coefficients } = await pair({ steps: 500, rate: 0.01 });
  expectValues(weights, [1, -1], 1e-4);
  expectValues(coefficients[0], [0.25, -0.1333], 1e-3);
});

test('on a tanh block the gradients are central differences, and weights that no expert moved stay', async () => {
  const graph = mlp([3, 4, 2]);
  const origin = [...randomWeights(graph, randomFrom(3)).values()].flatMap((values) => [...values]);
  const directions = [1, 2].map((seed) => [...noise(20, seed).fill(0, 0, 2)]);
  const sample = [
    [0.3, -1, 0.6],
    [0.5, -0.2],
  ];
  const lossAt = async (nudge, at) => {
    const moved = origin.map(
      (x, i) =>
        x + 0.3 * (directions[0][i] + directions[1][i]) + (i === at ? nudge * directions[0][i] : 0),
    );
    const output = await outputOf(
      graph,
      blockOf(graph).unpack(floats(moved)),
      floatTensor(sample[0], [1, 3]),
    );
    return squaredGap(output, { data: sample[1] }) / 2;
  };
  const expected = [];
  for (const at of range(20))
    expected.push(((await lossAt(0.01, at)) - (await lossAt(-0.01, at))) / 0.02);
  const probe = { steps: 1, ...PLAIN_STEP };
  expectValues(
    gradientOf((await fit(graph, origin, directions, [sample], probe)).coefficients[0]),
    expected,
    2e-4,
  );
  const { weights } = await fit(graph, origin, directions, [sample], { steps: 20, rate: 0.1 });
  expect([...weights.subarray(0, 2)]).toEqual(origin.slice(0, 2));
});

test('a block reads the merged path, while its target comes from the expert', async () => {
  const { coefficients } = await fit(mlp([1, 1]), [1], [[1]], [[[0.5], [2]]], {
    steps: 500,
    rate: 0.1,
  });
  expect(coefficients[0][0]).toBeCloseTo(3, 2);

  // Two experts pull the first layer to 1 and to 3, so it settles at 2. Either path alone would give the second 1.5 or 1.9.
  const graph = mlp([1, 1, 1], 'Identity');
  const file = (name, w0, w1) =>
    onnxFile(
      name,
      graph,
      new Map([
        ['w0', floats([w0])],
        ['w1', floats([w1])],
      ]),
    );
  const data = dataFile({ x: floatTensor(Array(10).fill(1), [10, 1]) });
  const experts = [file('a', 1, 1), file('b', 3, 2)].map((model) => ({
    model,
    data,
    test_data: dataFile({ x: floatTensor([2, 3], [2, 1]) }),
  }));
  const report = await learn('prodistill', file('base', 0.5, 0.5), experts, {
    epochs: 400,
    learning_rate: 0.05,
  });
  const weights = await weightsIn(report.output);
  expect(weights.get('w0')[0]).toBeCloseTo(2, 2);
  expect(weights.get('w1')[0]).toBeCloseTo((1 + 6) / 2 / 2, 2);
});

test('a block that gets worse on held-out examples keeps its first coefficients', async () => {
  const heldOut = [
    {
      x: floatTensor([1, 0], [1, 2]),
      [TARGET]: floatTensor([1.2], [1, 1]),
      [ROW_WEIGHTS]: floatTensor([1]),
    },
  ];
  const { isKept, weights } = await pair({ steps: 50, rate: 0.01, heldOut });
  expect(isKept).toBe(false);
  expectValues(weights, [1.2, 0.3], 1e-6);
});

test('on four classification tasks it leads tuned task arithmetic by ten points, and so does RegMean', async () => {
  const { basePath, experts } = await classificationSuite();
  const prr = async (method) => (await learn(method, basePath, experts)).accuracy.prr;
  const baseline = await prr('task_arithmetic');
  expect(await prr('prodistill')).toBeGreaterThan(baseline + 0.1);
  expect(await prr('regmean')).toBeGreaterThan(baseline + 0.1);
});
