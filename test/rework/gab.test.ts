import { join } from 'node:path';
import { expect, test } from 'vitest';
import { openPart, PARTS_FOLDER } from '../../src/checkpoint/parts';
import { allOf } from '../../src/compute/numbers';
import { gaussians, randomFrom } from '../../src/compute/random';
import { floatTensor, GraphBuilder, intTensor } from '../../src/graph/builder';
import { boundaryOf, divergences, withNoise } from '../../src/methods/adapt/gab/boundary';
import {
  artificialLoss,
  entropyLoss,
  LABELLED,
  realLoss,
  TERMS,
  termsOf,
} from '../../src/methods/adapt/gab/losses';
import { probe } from '../../src/methods/adapt/gab/probe';
import { balanced } from '../../src/methods/adapt/gab/rows';
import { LABELS } from '../../src/methods/training/labels';
import { valuesOf } from '../../src/methods/training/legs';
import { withSlopes } from '../../src/train/slopes';
import { softmax } from '../support/classifier';
import { context, refusal } from '../support/engine';
import { onnxFile, runFile } from '../support/quantize';
import { tensor, writeSafetensors } from '../support/safetensors';
import { scratch } from '../support/scratch';
import { CNN, expectToResume, resultOf, rework, titlesOf, weightsIn } from './support';

const NUDGE = { radius: 0.5, reach: 2, alpha: 0.01 };
const near = (values, digits = 5) => values.map((x) => expect.closeTo(x, digits));
const adapt = (step, parameters, how?) => rework('adapt', 'gab', step, parameters, how);

/** g(x) = [0, slopes . x] */
function linear(slopes, nudge = NUDGE) {
  const builder = new GraphBuilder();
  const x = builder.input('x', 'float32', ['batch', slopes.length]);
  builder.output('logits', builder.op('MatMul', [x, builder.weight('w', [slopes.length, 2])]));
  return {
    boundary: boundaryOf({ path: 'test', graph: builder.graph }, nudge),
    weights: new Map([['w', Float32Array.from(slopes.flatMap((slope) => [0, slope]))]]),
  };
}

function probed(slopes, inputs, nudge?) {
  const { boundary, weights } = linear(slopes, nudge);
  const rows = inputs.map((x) => ({ values: Float32Array.from(x), shape: [x.length] }));
  return probe({ path: 'test', boundary, seed: 0, batchSize: 3, context }, weights, rows);
}

/** `build` gets a function that makes a constant of one row. */
async function computed(build) {
  const builder = new GraphBuilder();
  const wanted = build(builder, (row) => builder.constant(floatTensor(row, [1, row.length])));
  const [found] = await valuesOf(
    { path: 'test', graph: builder.graph },
    new Map(),
    wanted,
    [{}],
    context,
  );
  return wanted.map((name) => found[name].data[0]);
}

test('the divergence is larger toward the boundary', async () => {
  const found = await computed((builder, row) =>
    [0.5, 1.5].map((x) => divergences(builder, row(softmax([0, 1]).map(Math.log)), row([0, x]))),
  );
  expect(found).toEqual(near([0.026345, 0.022622]));
});

test("a common shift of the logits escapes the entropy and satisfies the artificial samples' loss, but not the real ones'", async () => {
  const at = (logit) =>
    computed((builder, row) => [
      entropyLoss(builder, row([logit, logit])),
      artificialLoss(builder, row([logit, logit]), row([1])),
      realLoss(builder, row([logit, logit])),
    ]);
  expect(await at(0)).toEqual(near([0.693147, 1.098612, 0.405465]));
  expect(await at(-5)).toEqual(near([0.693147, 0.013386, 4.320239]));
});

test('samples go toward the boundary, and those that stay far from it are dropped', async () => {
  const pairs = await probed([1], [[1], [7], [-1], [1], [1]]);
  expect(pairs.map(({ artificial }) => artificial.values[0])).toEqual(near([-1, 5, 1, -1, -1]));
  expect(pairs.slice(0, 2).map(({ artificial }) => artificial.confidence)).toEqual(
    near([0.731, 0.993], 3),
  );
  expect(pairs.map(({ isKept }) => isKept)).toEqual([true, false, true, true, true]);
});

test('one power iteration finds the steepest direction, also where a probability is rounded to 1', async () => {
  const inputs = [
    [0.1, 0.1],
    [-0.2, 0],
    [3, 4],
    [-6, -8],
  ];
  const pairs = await probed([3, 4], inputs, { ...NUDGE, reach: 1 });
  pairs.forEach(({ artificial: { values } }, at) => {
    const side = Math.sign(inputs[at][0]);
    expect([...values].map((x, axis) => side * (inputs[at][axis] - x))).toEqual(
      near([0.6, 0.8], 3),
    );
  });
});

test('an input without a gradient is skipped', async () => {
  const [{ artificial, isKept }] = await probed([0], [[1]]);
  expect([artificial.values[0], isKept]).toEqual([1, false]);
});

test('the whole loss and its gradient are those of the formula, with p0 and the samples held still', async () => {
  const { boundary, weights } = linear([1]);
  const shift = -0.3;
  const objective = (builder) => {
    const terms = termsOf(builder, boundary, shift);
    return builder.op(
      'Sum',
      TERMS.gab.map((term) => terms[term]()),
    );
  };
  const feeds = {
    ...withNoise(boundary.model, floatTensor([1, 7], [2, 1]), randomFrom(0)),
    [LABELLED]: floatTensor([2], [1, 1]),
    [LABELS]: intTensor([0]),
  };
  const { loss, gradients } = await withSlopes(
    { path: 'test', graph: boundary.graph, objective, sources: ['w'] },
    new Map(),
    context,
    (slopes) => slopes.at(feeds, weights),
  );

  function naive(w) {
    const p = (x) => softmax([w[0] * x, w[1] * x]);
    const mass = (x) => Math.exp(w[0] * x + shift) + Math.exp(w[1] * x + shift);
    const unlabelled = (x) =>
      softmax([0, x]).reduce(
        (sum, p0, k) => sum + p0 * Math.log(p0 / p(x - 0.5)[k]) - p(x)[k] * Math.log(p(x)[k]),
        Math.log(1 + 1 / mass(x)),
      );
    return -Math.log(p(2)[0]) + (unlabelled(1) + unlabelled(7) + Math.log(1 + mass(-1))) / 2;
  }
  const slope = (a, b) => (naive([a, 1 + b]) - naive([-a, 1 - b])) / 2e-5;
  expect(loss).toBeCloseTo(naive([0, 1]), 5);
  expect([...gradients.get('w')]).toEqual(near([slope(1e-5, 0), slope(0, 1e-5)], 4));
});

test('labels are balanced as far as the classes last', async () => {
  const rows = [0, 0, 0, 0, -1, 1, 0, 2, 1, 1].map((label, index) => ({ label, index }));
  const chosen = async (count) => (await balanced(rows, count, 3)).map(({ index }) => index);
  expect(await chosen(3)).toEqual([0, 5, 7]);
  expect(await chosen(7)).toEqual([0, 5, 7, 1, 8, 2, 9]);
});

function moons(count, seed, isLabelled = true) {
  const random = randomFrom(seed);
  const labels = allOf(count).map((at) => at % 2);
  const points = labels.flatMap((label) => {
    const [angle, [dx, dy]] = [Math.PI * random(), gaussians(2, random, 0.06)];
    const [x, y] = [Math.cos(angle), Math.sin(angle)];
    return label ? [1 - x + dx, 0.5 - y + dy] : [x + dx, y + dy];
  });
  const path = join(scratch(), 'moons.safetensors');
  const label = isLabelled && { label: tensor(labels, [count], 'I64') };
  writeSafetensors(path, { x: tensor(points, [count, 2]), ...label });
  return path;
}

function perceptron({ batch = 'batch', classes = 2, first = 'Identity' } = {}) {
  const random = randomFrom(3);
  return onnxFile(
    (builder, weight) =>
      [
        [2, 32],
        [32, 32],
        [32, classes],
      ].reduce(
        (x, [from, to], at) => {
          const drawn = (name, shape, count) =>
            weight(name + at, shape, gaussians(count, random, (3 * from) ** -0.5));
          const sums = builder.op('Gemm', [
            x,
            drawn('w', [from, to], from * to),
            drawn('b', [to], to),
          ]);
          return at < 2 ? builder.op('Relu', [sums]) : sums;
        },
        builder.op(first, [builder.input('x', 'float32', [batch, 2])]),
      ),
    [batch, classes],
  );
}

const MOONS = { model: perceptron(), data: moons(8, 1), test_data: moons(200, 2) };
const UNLABELLED = moons(1000, 3, false);
const SHORT = {
  steps: 8,
  supervised_steps: 4,
  probe_samples: 16,
  batch_size: 8,
  labelled_batch_size: 8,
};

test('on two moons with 8 labels, it finds the gap that the labels alone do not', async () => {
  const settings = {
    unlabelled: UNLABELLED,
    radius: 0.25,
    supervised_steps: 100,
    steps: 300,
    batch_size: 64,
    learning_rate: 0.02,
  };
  const report = await adapt(MOONS, settings);
  const alone = await adapt(MOONS, {
    ...settings,
    loss: 'supervised',
  });
  expect(resultOf(report)).toBeGreaterThan(0.98);
  expect(resultOf(alone)).toBeLessThan(0.92);
  expect(report.learning).toMatchObject({ labels: 8, unlabelled: 1000, reach: 0.35 });
  expect(titlesOf(report)).toEqual([
    ...[0, 75, 150, 225, 300].map((step) => `The boundary: Step ${step}`),
    'Loss',
    'Artificial samples that are kept',
    'The top logit of real inputs',
    'Confidence near the boundary',
  ]);
});

function termsIn({ charts }) {
  const { series } = charts.find(({ title }) => title === 'Loss');
  return series.map(({ label }) => /L_\w+/.exec(label)[0]);
}

test('VAT has two of the terms, and a fixed batch size is kept to', async () => {
  const step = { ...MOONS, model: perceptron({ batch: 200 }) };
  expect(termsIn(await adapt(step, { ...SHORT, loss: 'vat' }))).toEqual(['L_sup', 'L_reg']);
});

test("the printed form lacks L_real, and the output's bias takes the shift that puts the median logsumexp at 0", async () => {
  const still = { ...SHORT, steps: 4, supervised_steps: 0, learning_rate: 1e-12, radius: 1e-4 };
  const report = await adapt(MOONS, { ...still, loss: 'printed' }, { name: 'out.onnx' });
  expect(termsIn(report)).toEqual(['L_sup', 'L_reg', 'L_unl', 'L_art']);
  const { x } = await weightsIn(MOONS.data);
  const [before, after] = await Promise.all(
    [MOONS.model, report.output].map((path) => runFile(path, { x: floatTensor(x, [8, 2]) })),
  );
  const sums = allOf(8).map((at) =>
    Math.log(Math.exp(after[2 * at]) + Math.exp(after[2 * at + 1])),
  );
  sums.sort((a, b) => a - b);
  expect(sums[3] + sums[4]).toBeCloseTo(0, 3);
  expect(after[1] - after[0]).toBeCloseTo(before[1] - before[0], 5);
});

const IMAGES = {
  data: CNN.data,
  model: onnxFile(
    (builder, weight) => {
      const x = builder.input('x', 'float32', ['batch', 1, 28, 28]);
      const map = builder.op('Conv', [x, weight('filters', [4, 1, 7, 7])], { strides: [7, 7] });
      const norm = ['scale', 'shift', 'mean', 'variance'].map((name) =>
        weight(name, [4], [1, 2, 1, 2]),
      );
      const flat = builder.op('Flatten', [builder.op('BatchNormalization', [map, ...norm])]);
      return builder.op('MatMul', [flat, weight('head', [64, 10])]);
    },
    ['batch', 10],
  ),
};

test('a pruned CNN keeps its zeros and its statistics, too few labels are warned of, and an interrupted run ends the same', async () => {
  const pruned = await rework('prune', 'magnitude', { model: IMAGES.model }, { sparsity: 0.5 });
  const settings = { ...SHORT, labels: 7, samples: 32, test_samples: 0 };
  const report = await expectToResume((how) =>
    adapt({ ...IMAGES, model: pruned.output }, settings, how),
  );
  expect(report.after.sparsity).toBe(pruned.after.sparsity);
  const [before, after] = [await weightsIn(pruned.output), await weightsIn(report.output)];
  const unmoved = Object.keys(before).filter(
    (name) => String(before[name]) === String(after[name]),
  );
  expect(unmoved).toEqual(['mean', 'variance']);
  expect(report.warnings).toEqual([expect.stringMatching(/No label is of 3 of the model's 10/)]);
});

test('the probe changes no weights, and leaves its samples in a file', async () => {
  const report = await adapt(IMAGES, {
    mode: 'probe',
    probe_samples: 10,
    reach: 1.5,
    test_samples: 0,
  });
  expect(await weightsIn(report.output)).toEqual(await weightsIn(IMAGES.model));
  const file = join(report.output, PARTS_FOLDER, 'boundary-samples.safetensors');
  const part = await openPart(file, 'boundary-samples');
  const [inputs, samples] = ['inputs', 'samples'].map((name) => part.floats(name, [10, 1, 28, 28]));
  expect(Math.hypot(...allOf(784).map((at) => samples[at] - inputs[at]))).toBeCloseTo(1.5, 4);
  expect([...part.floats('kept')]).toEqual(
    [...part.floats('sample_confidences')].map((p) => Number(p <= 0.99)),
  );
  expect(report.learning.crossed).toBeGreaterThan(0.2);
  expect(report.charts[0]).toMatchObject({ kind: 'images', count: 20 });
});

test('the probe needs no labels, and its radius follows the scale of the inputs', async () => {
  const report = await adapt({ model: MOONS.model, data: UNLABELLED }, { mode: 'probe' });
  expect(report.learning.radius).toBeCloseTo(0.15 * 1.25, 1);
  expect(titlesOf(report)).toEqual(['The boundary', 'Confidence near the boundary']);
});

function onTokens() {
  const data = join(scratch(), 'ids.safetensors');
  writeSafetensors(data, { input_ids: tensor(allOf(8), [8, 1], 'I64') });
  const model = onnxFile(
    (builder, weight) => {
      const ids = builder.input('input_ids', 'int64', ['batch', 1]);
      const embedded = builder.op('Gather', [weight('table', [8, 4]), ids]);
      return builder.op('MatMul', [builder.op('Flatten', [embedded]), weight('w', [4, 2])]);
    },
    ['batch', 2],
  );
  return { model, data };
}

test.each([
  [/token ids cannot be nudged/, onTokens(), {}],
  [/It has no labels, and training needs a few/, { model: MOONS.model, data: UNLABELLED }, {}],
  [/two or more classes/, { model: perceptron({ classes: 1 }), data: UNLABELLED }, {}],
  [/no gradient for its operator Atan/, { ...MOONS, model: perceptron({ first: 'Atan' }) }, {}],
  [
    /does not depend smoothly on its input/,
    { ...MOONS, model: perceptron({ first: 'Round' }) },
    {},
  ],
  [/needs a loss on classes/, MOONS, { task: 'features' }],
])('is refused before any work: %s', async (message, step, parameters) => {
  expect(await refusal(adapt(step, parameters))).toMatch(message);
});
