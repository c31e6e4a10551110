import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { matrixOf, zeros } from '../../src/compute/linalg';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { layersOfGraph } from '../../src/methods/model/layers';
import { withActivatedLoss } from '../../src/methods/prune/crossDistill/activated';
import {
  quadraticsOf,
  solveKept,
  withQuadraticLoss,
} from '../../src/methods/prune/crossDistill/quadratic';
import { shrinkChannels, shrinkWeights } from '../../src/methods/prune/crossDistill/shrink';
import { asRows, asStored, gainsOf, sitesOf } from '../../src/methods/prune/crossDistill/site';
import { crossed, REFIT, softlyCrossed } from '../../src/methods/prune/crossDistill/variants';
import { context, refusal } from '../support/engine';
import { noise, total } from '../support/numbers';
import { fixture, scratch, writeFile } from '../support/scratch';
import { CNN, divergenceOf, expectToResume, rework, titlesOf, VIT, weightsIn } from './support';
import { tangled } from './tangled';

/** A graph from "x" with the one layer "w", and what that reads in each network. */
function problemOf(build, values, [teacher, student], batch = {}) {
  const builder = new GraphBuilder();
  for (const [name, { shape }] of Object.entries(values)) builder.weight(name, shape);
  builder.output('y', build(builder, builder.input('x', 'float32')));
  const { graph } = builder;
  const weights = new Map(Object.entries(values).map(([name, { data }]) => [name, data]));
  const { shape, data } = values.w;
  const byName = new Map([
    ['w', { name: 'w', modulePath: 'w', dtype: 'F32', shape, count: data.length }],
  ]);
  const [site] = sitesOf(graph, layersOfGraph(graph, { byName }));
  const indices = Array.from({ length: teacher.shape[0] }, (_, at) => at);
  return {
    loaded: { path: 'test', graph, weights },
    site,
    original: asRows(site.layer, data),
    gains: gainsOf(site, weights),
    seen: [{ teacher, student, batch: { indices, feeds: { x: teacher }, ...batch } }],
  };
}

const product = (builder, x) => builder.op('MatMul', [x, 'w']);
const random = (shape, seed) =>
  floatTensor(
    noise(
      shape.reduce((a, b) => a * b),
      seed,
    ),
    shape,
  );

async function withLoss(problem, { id, mixings }, ridge, work) {
  const forms = await quadraticsOf(problem, mixings, ridge, context);
  const { activated } = problem.site;
  return id === 'scd' && activated
    ? withActivatedLoss(
        problem.loaded,
        problem,
        { activated, mixing: mixings[0], forms },
        context,
        work,
      )
    : withQuadraticLoss(problem, forms, context, work);
}

test.each([
  ['estimation', REFIT, 6.25],
  ['correction', crossed(1), 4],
  ['imitation', crossed(0), 16],
  ['CD', crossed(0.6), 8.8],
  ['SCD', softlyCrossed(0.9, 0.3), 5.29],
  ['SCD at (1, 1)', softlyCrossed(1, 1), 6.25],
  ['SCD at (1, 0)', softlyCrossed(1, 0), 4],
  ['SCD at (0, 1)', softlyCrossed(0, 1), 16],
])('the loss of two weights, worked by hand: %s', async (_, variant, wanted) => {
  const inputs = [floatTensor([1, 1], [1, 2]), floatTensor([0.5, 2], [1, 2])];
  const problem = problemOf(product, { w: floatTensor([1, 2], [2, 1]) }, inputs);
  const { loss } = await withLoss(problem, variant, 0, (at) => at(Float32Array.of(1, 0), 0));
  expect(loss).toBeCloseTo(wanted, 4);
});

describe.each([
  ['a grouped convolution with a BatchNorm, and a filler example', true],
  ['a MatMul on padded tokens', false],
])('%s', (_, isConv) => {
  const positive = (seed) => floatTensor(noise(4, seed).map((x) => 1 + x / 2));
  const shape = isConv ? [3, 4, 5, 5] : [2, 6, 5];
  const values = isConv
    ? {
        w: random([4, 2, 3, 3], 1),
        scale: positive(2),
        shift: random([4], 3),
        mean: random([4], 4),
        variance: positive(5),
      }
    : { w: random([5, 4], 1), shift: random([4], 3) };
  const linear = (builder, x) =>
    isConv
      ? builder.op('BatchNormalization', [
          builder.op('Conv', [x, 'w'], { group: 2, pads: [1, 1, 1, 1], strides: [2, 2] }),
          'scale',
          'shift',
          'mean',
          'variance',
        ])
      : builder.op('Add', [product(builder, x), 'shift']);
  const silu = (builder, x) => builder.op('Mul', [x, builder.op('Sigmoid', [x])]);
  const inputs = [random(shape, 6), random(shape, 7)];
  const batch = isConv ? { indices: [0, 1] } : { lengths: [6, 2] };
  const problem = problemOf(
    (builder, x) => silu(builder, linear(builder, x)),
    values,
    inputs,
    batch,
  );
  /** The real outputs come first, and there are four to a position. */
  const real = isConv ? 2 * 4 * 9 : 8 * 4;
  const rows = problem.original.map((x, at) => (at % 3 ? x + 0.1 : 0));

  async function directLoss({ id, mixings }) {
    const { loaded } = id === 'scd' ? problem : problemOf(linear, values, inputs);
    const run = async (w, own) => {
      const x = inputs[0].data.map((value, at) => own * value + (1 - own) * inputs[1].data[at]);
      const session = await Session.ofGraph(loaded.graph, new Map(loaded.weights).set('w', w), 1);
      return (await session.use(() => session.run({ x: floatTensor(x, shape) }))).y.data.slice(
        0,
        real,
      );
    };
    let loss = 0;
    for (const { alpha, beta, share } of mixings) {
      const wanted = await run(values.w.data, alpha);
      const found = await run(asStored(problem.site.layer, rows), 1 - beta);
      loss += (share * total(wanted.map((y, at) => (y - found[at]) ** 2))) / (real / 4);
    }
    return loss;
  }

  test.each([REFIT, crossed(0.6), softlyCrossed(0.9, 0.3)])(
    '$label has the loss of running the layer, and its slope',
    async (variant) => {
      const { loss } = await withLoss(problem, variant, 0, (at) => at(rows, 0));
      expect(loss / (await directLoss(variant))).toBeCloseTo(1, 4);
      await withLoss(problem, variant, 0.3, async (lossAt) => {
        const { gradient } = await lossAt(rows, 0);
        for (const at of [0, 7, rows.length - 1]) {
          const moved = async (by) => (await lossAt(rows.with(at, rows[at] + by), 0)).loss;
          expect(gradient[at]).toBeCloseTo(((await moved(0.01)) - (await moved(-0.01))) / 0.02, 2);
        }
      });
    },
  );

  test('the exact solve leaves no slope along the weights that stay', async () => {
    const forms = await quadraticsOf(problem, REFIT.mixings, 0.01, context);
    const mask = rows.map((x) => Number(x !== 0));
    const solved = await solveKept(forms, problem.original, mask, context);
    const { gradient } = await withQuadraticLoss(problem, forms, context, (at) => at(solved, 0));
    expect(solved.map((x) => Number(x !== 0))).toEqual(mask);
    expect(Math.max(...gradient.map((x, at) => Math.abs(x * mask[at])))).toBeLessThan(1e-5);
    expect(Math.max(...gradient.map(Math.abs))).toBeGreaterThan(0.01);
  });
});

test('the weight that stays makes up for the one that goes', async () => {
  const form = { gram: matrixOf(2, 2, Float64Array.of(2, 1, 1, 2)), pulls: zeros(2, 1) };
  const solved = await solveKept([form], Float32Array.of(1, 2), Float32Array.of(0, 1), context);
  expect([...solved]).toEqual([0, 2.5]);
});

test('the ridge is larger where the rows are fewer than twice the inputs', async () => {
  const ridgeWith = async (count) => {
    const ones = floatTensor(new Float32Array(3 * count).fill(1), [count, 3]);
    const problem = problemOf(product, { w: random([3, 2], 1) }, [ones, ones]);
    return (await quadraticsOf(problem, REFIT.mixings, undefined, context))[0].ridge;
  };
  expect([await ridgeWith(5), await ridgeWith(6)]).toEqual([
    expect.closeTo(0.3),
    expect.closeTo(0.01, 5),
  ]);
});

test('shrinking ranks folded weights, and when soft takes the threshold off the rest', () => {
  const after = (shrink, values, progress = 1) => {
    const rows = Float32Array.from(values);
    shrink(rows, progress);
    return [...rows].map((x) => Number(x.toFixed(4)) + 0);
  };
  const gains = Float32Array.of(1, 10);
  expect(after(shrinkWeights(gains, 0.5, false), [2, -8, 1, 0.1])).toEqual([0, -8, 1, 0]);
  expect(after(shrinkWeights(gains, 0.5, false), [2, -8, 1, 0.1], 0.5)).toEqual([2, -8, 1, 0]);
  expect(after(shrinkWeights(gains, 0.5, true), [2, -8, 1, 0.1])).toEqual([0, -6, 0.8, 0]);

  const group = { size: 2 };
  const goal = {
    stretches: [{ group, start: 0, span: 2 }],
    widths: new Map([[group, 1]]),
    settled: new Map(),
    elsewhere: new Map(),
  };
  const channels = (more, isSoft) =>
    after(shrinkChannels(Float32Array.of(1), { ...goal, ...more }, isSoft), [3, 4, 6, 8]);
  expect(channels({}, false)).toEqual([0, 0, 6, 8]);
  expect(channels({}, true)).toEqual([0, 0, 3, 4]);
  expect(channels({ elsewhere: new Map([[group, [100, 0]]]) }, false)).toEqual([3, 4, 0, 0]);
  expect(channels({ settled: new Map([[group, [0]]]) }, true)).toEqual([3, 4, 0, 0]);
});

const SHORT = { samples: 30, steps: 9, test_samples: 60 };

const TANGLED = tangled();

test('a trained CNN with depthwise layers loses weights with far less harm than by magnitude', async () => {
  const [refitted, plain] = [
    await rework('prune', 'cross_distill', CNN, {
      ...SHORT,
      samples: 20,
      steps: 3,
      sparsity: 0.5,
      variant: 'refit',
    }),
    await rework('prune', 'cross_distill', CNN, {
      ...SHORT,
      samples: 20,
      steps: 3,
      sparsity: 0.5,
      variant: 'magnitude',
    }),
  ];
  expect(refitted.after.sparsity).toBe(plain.after.sparsity);
  expect(divergenceOf(refitted)).toBeLessThan(divergenceOf(plain) / 3);
});

test('tied channels go together, the narrow model is the one that was chosen, and an interrupted run ends the same', async () => {
  const parameters = { ...SHORT, pattern: 'channels', sparsity: 0.25, spare: 'last' };
  const report = await expectToResume((how) =>
    rework('prune', 'cross_distill', TANGLED, parameters, how),
  );
  expect(report.layers.map(({ shape }) => shape.slice(0, 2).join())).toEqual([
    '6,1',
    '10,6',
    '10,1',
    '6,10',
    '3,6',
    '144,10',
  ]);
  const errors = report.learning.errors.map(({ heldOut }) => heldOut);
  expect(report.learning.variant).toBe(
    ['magnitude', 'refit', 'cd', 'scd'][errors.indexOf(Math.min(...errors))],
  );
  expect(divergenceOf(report)).toBeLessThan(Math.min(errors[0] / 2, 3 * Math.min(...errors)));
});

test('rules set the sparsities, and fine-tuning keeps them', async () => {
  const layers = [
    { match: 'side', keep: true },
    { match: 'expand', sparsity: 0.25 },
  ];
  const parameters = {
    ...SHORT,
    sparsity: 0.5,
    variant: 'scd',
    recovery_steps: 2,
    recovery_samples: 40,
  };
  const report = await rework('prune', 'cross_distill', { ...TANGLED, layers }, parameters);
  expect(report.layers.map(({ sparsity }) => sparsity)).toEqual([0, 0.25, 0.5, 0.5, 0, 0]);
  expect(titlesOf(report)).toEqual(
    expect.arrayContaining([
      'Accuracy while training',
      'Error by depth',
      'Error on fitted and on held-out examples',
    ]),
  );
});

test('a language model is swept over alpha and beta, and its embedding is said to get no refit', async () => {
  const lines = Array.from({ length: 20 }, (_, at) =>
    JSON.stringify({ text: 'the cat sat on a mat '.repeat(3).slice(at, 2 * at + 12) }),
  );
  const model = fixture('parity', 'gpt2', 'base');
  const layers = [
    { match: '*', keep: true },
    { match: '*.0.mlp.*', sparsity: 0.5 },
    { match: '*wte', sparsity: 0.1 },
  ];
  const step = { model, layers, data: writeFile(join(scratch(), 'texts.jsonl'), lines.join('\n')) };
  const report = await rework('prune', 'cross_distill', step, {
    steps: 3,
    variant: 'scd',
    sweep: true,
  });
  expect(report.notes.join()).toMatch(/1 layer pruned by magnitude alone.*wte/);
  const cells = report.charts.find(({ title }) => title === 'SCD by alpha and beta').cells.flat();
  const errors = cells.flatMap(({ value }) => value ?? []);
  expect(errors).toHaveLength(8);
  expect(cells.find(({ marked }) => marked).value).toBe(Math.min(...errors));
  const [before, after] = [await weightsIn(model), await weightsIn(report.output)];
  const changed = Object.keys(before).filter((name) =>
    before[name].some((x, at) => x !== after[name][at]),
  );
  expect(changed.map((name) => name.split('.').at(-2)).sort()).toEqual(['c_fc', 'c_proj', 'wte']);
});

test.each([
  [/needs examples to learn from/, { model: VIT.model }, {}],
  [/"alpha".*sum has to be above 1/, VIT, { alpha: 0.5, beta: 0.5 }],
  [/"sweep".*has no alpha or beta/, VIT, { sweep: true, variant: 'cd' }],
  [/"compute": Scattered zeros/, VIT, { compute: 0.5 }],
])('is refused before any work: %s', async (message, step, parameters) => {
  expect(await refusal(rework('prune', 'cross_distill', step, parameters))).toMatch(message);
});
