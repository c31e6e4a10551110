import { describe, expect, test } from 'vitest';
import { floatTensor, GraphBuilder, intTensor } from '../../src/graph/builder';
import { narrowedAcross } from '../../src/methods/prune/dcil/choosers';
import { replaceChoice } from '../../src/methods/prune/dcil/loop';
import { EXCHANGE, mutualLosses } from '../../src/methods/prune/dcil/losses';
import { DENSE, ownWeights, Paths } from '../../src/methods/prune/dcil/paths';
import { choosesAt, exchangeAt, progressAt, rateAt } from '../../src/methods/prune/dcil/schedule';
import { LABELS } from '../../src/methods/training/labels';
import { squaredDistance } from '../../src/train/losses';
import { sgd } from '../../src/train/optimisers';
import { withSlopes } from '../../src/train/slopes';
import { context, refusal } from '../support/engine';
import { expectValues } from '../support/numbers';
import { perceptron } from './perceptron';
import { expectToResume, resultOf, rework, titlesOf, VIT, weightsIn } from './support';

const SMALL = perceptron();
const SHORT = { steps: 120, period: 40, batch_size: 32, learning_rate: 0.1 };
const floats = (entries) =>
  new Map(Object.entries(entries).map(([name, values]) => [name, Float32Array.from(values)]));

describe('the schedule', () => {
  test('raises the sparsity along a cubic, and then holds it', () => {
    expectValues(
      [0, 1, 2, 3, 4, 7].map((step) => 0.9 * progressAt(step, { steps: 8, ramp: 0.5 })),
      [0, 0.5203125, 0.7875, 0.8859375, 0.9, 0.9],
      1e-6,
    );
  });

  test("has the paper's drops and warm-up, and a mask at the end of the ramp", () => {
    const timing = { steps: 300, ramp: 0.75, period: 100, learning_rate: 0.2, early_drop: true };
    expectValues(
      [149, 150, 224, 225].map((step) => rateAt(step, timing)),
      [0.2, 0.02, 0.02, 0.002],
      1e-6,
    );
    expect(rateAt(224, { ...timing, early_drop: false })).toBe(0.2);
    const warming = { ...timing, warmup: 0.233, exchange: 3 };
    expect([69, 70].map((step) => exchangeAt(step, warming))).toEqual([0, 3]);
    expect([...Array(300).keys()].filter((step) => choosesAt(step, timing))).toEqual([
      100, 200, 225,
    ]);
  });
});

describe('one step', () => {
  /** On (w.x + b - 1.5)^2 / 2, where each path has a b of its own. */
  async function stepped(hasDense) {
    const builder = new GraphBuilder();
    const x = builder.input('x', 'float32', [1, 2]);
    const product = builder.op('MatMul', [x, builder.weight('w', [2, 1])]);
    builder.output('y', builder.op('Add', [product, builder.weight('b', [1])]));
    const { graph } = builder;
    const paths = new Paths({ path: 'test', graph, masked: ['w'], own: ['b'], hasDense });
    const start = paths.start(floats({ w: [1, 0.2], b: [0] }));
    const [weights, masks] = [floats(Object.fromEntries(start)), floats({ w: [1, 0] })];
    const inputs = paths.inputs(weights, masks);
    const slope = await withSlopes(
      paths.differentiation((to, outputs) =>
        outputs.map((y) => squaredDistance(to, y, to.float(1.5))),
      ),
      new Map(),
      context,
      (slopes) => slopes.at({ x: floatTensor([1, 2], [1, 2]) }, inputs),
    );
    const gradients = paths.gradients(slope, inputs, masks);
    [...weights.values()].forEach((values, at) => sgd()(values.length)(values, gradients[at], 0.1));
    return { weights, gradients: slope.gradients };
  }

  test("gives a masked weight the dense path's gradient, and each bias its own path's", async () => {
    const { weights, gradients } = await stepped(true);
    expectValues(gradients.get('w'), [-0.5, -1], 1e-6);
    expectValues(gradients.get(`${DENSE}w`), [-0.1, -0.2], 1e-6);
    expectValues(weights.get('w'), [1.05, 0.22], 1e-6);
    expectValues([...weights.get('b'), ...weights.get(`${DENSE}b`)], [0.05, 0.01], 1e-6);
  });

  test("of DPF gives it the pruned path's", async () => {
    const { weights } = await stepped(false);
    expectValues(weights.get('w'), [1.05, 0.3], 1e-6);
    expect([...weights.keys()]).toEqual(['w', 'b']);
  });
});

test('each path learns from the other as from a constant, and padding has no part in it', async () => {
  const builder = new GraphBuilder();
  builder.output('y', builder.weight('z', [2, 2]));
  const { graph } = builder;
  const paths = new Paths({ path: 'test', graph, masked: [], own: ['z'], hasDense: true });
  const logits = floats({ z: [0, 0, 5, -5], [`${DENSE}z`]: [2, 0, -5, 5] });
  const [plain, mutual] = await withSlopes(
    paths.differentiation(mutualLosses(2)),
    new Map(),
    context,
    async (slopes) => {
      const at = (lambda) =>
        slopes.at({ [LABELS]: intTensor([0, -1]), [EXCHANGE]: floatTensor([lambda], []) }, logits);
      return [await at(0), await at(1)];
    },
  );
  const added = (read) => Array.from(read(mutual), (value, at) => value - read(plain)[at]);
  expectValues(paths.lossesIn(plain), [Math.LN2, Math.log(1 + Math.exp(-2))], 1e-5);
  expectValues(
    added((slope) => paths.lossesIn(slope)),
    [0.443776, 0.480458],
    1e-5,
  );
  expectValues(
    added(({ gradients }) => gradients.get('z')),
    [-0.462117, 0.462117, 0, 0],
    1e-5,
  );
});

test('a path has the vectors to itself, and the head unless that is pruned', () => {
  const shapes = { body: [4, 4], bias: [4], positions: [1, 5, 4], head: [2, 4] };
  const graph = { nodes: [], weights: new Map(Object.entries(shapes)) };
  const layers = ['body', 'head'].map((name) => ({ name, kind: 'linear', uses: [] }));
  expect(ownWeights(graph, layers, [layers[0]])).toEqual(['bias', 'head']);
  expect(ownWeights(graph, layers, layers)).toEqual(['bias']);
});

test('a change counts what left and what came back', () => {
  const choice = floats({ w: [1, 1, 0, 0, 1] });
  expect(replaceChoice(choice, floats({ w: [0, 0, 1, 0, 1] }))).toEqual({ pruned: 2, revived: 1 });
  expect([...choice.get('w')]).toEqual([0, 0, 1, 0, 1]);
});

test('channels are ranked across layers, none of which loses all', () => {
  const strengths = new Map([
    [{ size: 4 }, [0.1, 0.4, 0.2, 0.3]],
    [{ size: 4 }, [9, 0.25, 8, 7]],
  ]);
  const leaving = (count, multiple) => [
    ...narrowedAcross(
      strengths,
      (widths) => [...widths.values()].reduce((a, b) => a + b) <= count,
      () => multiple,
    ).values(),
  ];
  expect([5, 3, 0].map((count) => leaving(count, 1))).toEqual([
    [2, 3],
    [1, 2],
    [1, 1],
  ]);
  expect(leaving(5, 2)).toEqual([2, 2]);
});

test('it learns at 80% sparsity, with weights that come back, and an interrupted run ends the same', async () => {
  const report = await expectToResume((how) => rework('prune', 'dcil', SMALL, SHORT, how));
  const [first, second, head] = report.layers.map(({ sparsity }) => sparsity);
  expect(first * 192 + second * 1024).toBeCloseTo(Math.floor(0.8 * 1216));
  expect([first < second, head]).toEqual([true, 0]);
  expect(report.learning.heldOut.original).toBeLessThan(0.3);
  expect(resultOf(report)).toBeGreaterThan(0.7);
  expect(report.learning.revived).toBeGreaterThan(0);
  expect(titlesOf(report).slice(0, 3)).toEqual([
    'Accuracy while training',
    'Changes of the mask',
    'Loss',
  ]);
});

test.each([
  [{ sparsity: 0.25, multiple: 1 }, ([first, second]) => first + second === 48],
  [{ sparsity: 0.5, scope: 'layer', update: 'dpf' }, (widths) => String(widths) === '16,16'],
  [{ compute: 0.5 }, ([first, second]) => 6 * first + (first + 8) * second <= 1472 / 2],
])('channels are really removed: %j', async (given, fits) => {
  const parameters = { ...SHORT, ...given, steps: 60, pattern: 'channels' };
  const report = await rework('prune', 'dcil', SMALL, parameters);
  const stored = await weightsIn(report.output);
  const widths = [stored.first.length / 6, stored.head.length / 8];
  expect(widths).toSatisfy(fits);
  expect(resultOf(report)).toBeGreaterThan(0.7);
});

test('a ViT is trained, and each layer ends at the sparsity that its rule asks for', async () => {
  const layers = [
    { match: '*.layer.0.*', keep: true },
    { match: '*.layer.1.output.dense', sparsity: 0.5 },
  ];
  const [step, shared] = [
    { ...VIT, layers },
    { sparsity: 0.9, scope: 'layer', test_samples: 10 },
  ];
  const pace = { steps: 4, samples: 10, optimiser: 'adam', learning_rate: 0.001 };
  const report = await rework('prune', 'dcil', step, { ...shared, ...pace });
  const oneShot = await rework('prune', 'magnitude', step, shared);
  expect(report.layers).toEqual(oneShot.layers);
  const [ours, theirs] = [await weightsIn(report.output), await weightsIn(oneShot.output)];
  expect(ours['classifier.weight']).not.toEqual(theirs['classifier.weight']);
});

test.each([
  [/needs examples to learn from/, { model: VIT.model }, {}],
  [/needs a loss on classes/, VIT, { task: 'features' }],
  [/Scattered zeros leave the multiply-adds/, SMALL, { compute: 0.5 }],
  [/No layer of it is left/, SMALL, { sparsity: 0 }],
  [/narrowest model still has/, SMALL, { pattern: 'channels', compute: 0.01 }],
])('is refused before any work: %s', async (message, step, parameters) => {
  expect(await refusal(rework('prune', 'dcil', step, parameters))).toMatch(message);
});
