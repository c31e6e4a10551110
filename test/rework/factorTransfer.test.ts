import { join } from 'node:path';
import { expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { gaussians, randomFrom } from '../../src/compute/random';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { planRework } from '../../src/jobs/rework/plan';
import {
  designOf,
  kernelWeights,
  withAdapters,
} from '../../src/methods/distill/factorTransfer/adapters';
import {
  feedsWithMask,
  REAL,
  reconstructionLoss,
  TARGET,
  transferLoss,
} from '../../src/methods/distill/factorTransfer/losses';
import { featureMap } from '../../src/methods/distill/factorTransfer/taps';
import { paced } from '../../src/methods/training/fineTuning';
import { sgd } from '../../src/train/optimisers';
import { withSlopes } from '../../src/train/slopes';
import { CLASSES, classifierFile, dataFile, FEATURES } from '../support/classifier';
import { context, refusal } from '../support/engine';
import { noise } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { tensor, writeSafetensors } from '../support/safetensors';
import { scratch } from '../support/scratch';
import { CNN, expectToResume, rework, titlesOf, VIT, weightsIn } from './support';

const SHORT = {
  steps: 16,
  paraphraser_steps: 6,
  translator_steps: 6,
  batch_size: 16,
  samples: 120,
};
const SHORTEST = {
  ...SHORT,
  steps: 4,
  paraphraser_steps: 2,
  translator_steps: 0,
  samples: 40,
  test_samples: 0,
};
const USUAL = { adapters: 'both', adapter_layers: 3 };

const distill = (step, parameters, how?) =>
  rework('distill', 'factor_transfer', step, parameters, how);
const mapTap = (channels, side) => ({ value: 'x', layout: 'map', channels, size: [side, side] });
const near = (values, digits = 5) => values.map((x) => expect.closeTo(x, digits));

function slopeOf(objective, feeds, prepare = (loaded) => loaded) {
  const builder = new GraphBuilder();
  for (const name of Object.keys(feeds)) builder.input(name, 'float32');
  const loaded = prepare({ path: 'test', graph: builder.graph, weights: new Map() });
  return withSlopes({ ...loaded, objective, sources: ['x'] }, loaded.weights, context, (slopes) =>
    slopes.at(feeds),
  );
}

/** Of one example, whose factors are a row of places. */
function transferOf(teacher, student, real = floatTensor([1], [1, 1, 1, 1])) {
  const length = Math.hypot(...teacher);
  return slopeOf((builder) => transferLoss(builder, 'x'), {
    x: floatTensor(student, [1, 1, 1, student.length]),
    [TARGET]: floatTensor(
      teacher.map((x) => x / length),
      [1, teacher.length],
    ),
    [REAL]: real,
  });
}

test("the factors' loss ignores their lengths, and its gradient only turns the student's", async () => {
  const { loss, gradients } = await transferOf([3, 4], [4, 3]);
  expect(loss).toBeCloseTo(0.2, 6);
  expect([...gradients.get('x')]).toEqual(near([0.084, -0.112]));
  expect((await transferOf([3, 4], [28, 21])).loss).toBeCloseTo(0.2, 6);
});

test('it is a mean, so unrelated factors give 2 / sqrt(pi d)', async () => {
  const random = randomFrom(1);
  const { loss } = await transferOf(gaussians(2048, random), gaussians(2048, random));
  expect(loss / (2 / Math.sqrt(Math.PI * 2048))).toBeCloseTo(1, 1);
});

test("a text's padding has no part in it", async () => {
  const batch = { indices: [0], feeds: { ids: floatTensor([5, 6, 0], [1, 3]) }, lengths: [2] };
  const real = feedsWithMask(batch, { isPadded: true })[REAL];
  const { loss, gradients } = await transferOf([3, 4, 0], [4, 3, 99], real);
  expect(loss).toBeCloseTo(0.2, 6);
  expect([...gradients.get('x')]).toEqual(near([0.084, -0.112, 0]));
});

test("the adapters have the thesis's sizes", () => {
  const taps = { teacher: mapTap(128, 8), student: mapTap(32, 8) };
  const { encoder, decoder, translator } = designOf(taps, USUAL);
  expect(kernelWeights(encoder)).toBe(258_048);
  expect(decoder.channels).toEqual([64, 64, 128, 128]);
  expect(translator.channels).toEqual([32, 32, 64, 64]);
  expect(designOf({ ...taps, student: mapTap(32, 2) }, USUAL).encoder.kernel).toBe(1);
});

test.each([
  ['squared', (error) => error ** 2],
  ['absolute', Math.abs],
])("the paraphraser's %s error is that of plain loops", async (kind, penalty) => {
  const tap = mapTap(2, 1);
  const design = designOf({ teacher: tap, student: tap }, { ...USUAL, k: 1 });
  const x = [1.5, -2];
  let weights;
  const { loss } = await slopeOf(
    (builder) => reconstructionLoss(builder, design, kind),
    { x: floatTensor(x, [1, 2, 1, 1]), [REAL]: floatTensor([1], [1, 1, 1, 1]) },
    (loaded) => {
      const adapted = withAdapters(loaded, [design.encoder, design.decoder], 0);
      weights = [...adapted.weights.values()];
      return adapted;
    },
  );
  let rebuilt = x;
  for (let layer = 0; layer < 6; layer++) {
    const [w, bias] = weights.slice(2 * layer);
    const sums = [0, 1].map((to) => w[2 * to] * rebuilt[0] + w[2 * to + 1] * rebuilt[1] + bias[to]);
    rebuilt = sums.map((sum) => Math.max(sum, 0.1 * sum));
  }
  expect(loss).toBeCloseTo((penalty(rebuilt[0] - x[0]) + penalty(rebuilt[1] - x[1])) / 2, 5);
});

test('the larger map is average-pooled', async () => {
  const { loss } = await slopeOf((builder) => featureMap(builder, mapTap(1, 2), [1, 1]), {
    x: floatTensor([1, 2, 3, 6], [1, 1, 2, 2]),
  });
  expect(loss).toBe(3);
});

test("the thesis's SGD decays the weights, and drops its rate twice", () => {
  const { rateOf, wrap } = paced({ steps: 8, rate: 0.1, optimiser: 'sgd' });
  expect([3, 4, 5, 6].map((step) => rateOf('w', step))).toEqual(near([0.1, 0.01, 0.01, 0.001]));
  const values = Float32Array.of(10);
  wrap('w', sgd())(1)(values, Float32Array.of(1), 1);
  expect(values[0]).toBeCloseTo(10 - 1 - 10 * 5e-4, 5);
});

const lastOf = ({ charts }, title, line = 0) =>
  charts.find((chart) => chart.title === title).series[line].points.at(-1)[1];

test('a narrowed copy recovers, and its factors come nearer to those of its teacher', async () => {
  const report = await distill(CNN, { ...SHORT, width: 0.75, test_samples: 0 });
  const accuracies = report.charts[0].series[0].points.map(([, accuracy]) => accuracy);
  expect(accuracies.at(-1)).toBeGreaterThan(accuracies[0] + 0.1);
  expect(lastOf(report, 'Loss: The student', 1)).toBeLessThan(
    lastOf(report, 'Loss: The translator alone'),
  );
  expect(report.learning.k).toBe(0.5);
  expect(titlesOf(report)).toEqual([
    'Accuracy while training',
    'Loss: The student',
    'Loss: The paraphraser',
    'Loss: The translator alone',
    'The factor of one example: The teacher',
    'The factor of one example: The student, before',
    'The factor of one example: The student, after',
    'What is left of each layer',
  ]);
});

test("a module's name taps the end of its block, and tokens are said to be our extension", async () => {
  const parameters = { student_tap: 'vit.encoder.layer.0' };
  const step = { method: 'factor_transfer', data: VIT.data, parameters };
  const [model, destination] = [await openCheckpoint(VIT.model), { path: 'out', kind: 'folder' }];
  const { notes } = await planRework(
    { kind: 'distill', step, model, student: model, destination, seed: 0 },
    context,
  );
  expect(notes.join(' ')).toMatch(/student after vit.encoder.layer.0.output.dense.*our extension/);
});

/** Its one map has 4 channels, and a side of 28 / stride. */
const smallCnn = (stride) =>
  onnxFile(
    (builder, weight) => {
      const x = builder.input('x', 'float32', ['batch', 1, 28, 28]);
      const window = [stride, stride];
      const map = builder.op('Conv', [x, weight('filters', [4, 1, ...window])], {
        strides: window,
      });
      builder.graph.nodes.push({ op: 'Relu', inputs: [map], outputs: ['map'], attributes: {} });
      const pooled = builder.op('Flatten', [builder.op('GlobalAveragePool', ['map'])]);
      return builder.op('MatMul', [pooled, weight('head', [4, 10])]);
    },
    ['batch', 10],
  );

function unlabelledImages() {
  const path = join(scratch(), 'images.safetensors');
  writeSafetensors(path, { x: tensor(noise(20 * 784, 1), [20, 1, 28, 28]) });
  return path;
}

test.each([
  ['both', 2, ['The student', 'The paraphraser', 'The translator alone']],
  ['paraphraser', 4, ['The student', 'The paraphraser']],
  ['translator', 4, ['The student', 'The translator alone']],
])(
  'maps of two sizes are compared without labels, by adapters=%s',
  async (adapters, width, parts) => {
    const step = { model: smallCnn(7), student: smallCnn(14), data: unlabelledImages() };
    const report = await distill(step, { ...SHORTEST, adapters, translator_steps: 2 });
    expect(report.learning).toMatchObject({
      teacherTap: 'map',
      studentTap: 'map',
      factorChannels: width,
      beta: expect.closeTo(500 * Math.sqrt((width * 2 * 2) / 2048)),
    });
    expect(report.charts.flatMap(({ group }) => group?.label ?? [])).toEqual(parts);
    expect(report.notes.join(' ')).toMatch(/average-pooled to 2 × 2.*no labels.*our extension/);
  },
);

test('a pruned student keeps its zeros, beta draws it to the factors, and an interrupted run ends the same', async () => {
  const model = smallCnn(7);
  const pruned = await rework('prune', 'magnitude', { model }, { sparsity: 0.5 });
  const step = { model, student: pruned.output, data: unlabelledImages() };
  const settings = { ...SHORTEST, steps: 40, learning_rate: 0.02 };
  const report = await expectToResume((how) => distill(step, settings, how));
  const [before, after] = [await weightsIn(pruned.output), await weightsIn(report.output)];
  expect(Object.keys(after)).toEqual(Object.keys(before));
  expect(before.filters).toContain(0);
  expect(after.filters.map(Boolean)).toEqual(before.filters.map(Boolean));
  expect(after.filters).not.toEqual(before.filters);
  const gapOf = (each) => lastOf(each, 'Loss: The student', 1);
  expect(gapOf(report)).toBeLessThan(gapOf(await distill(step, { ...settings, beta: 0 })) / 2);
});

const flat = {
  model: classifierFile('flat', noise(FEATURES * CLASSES, 1)),
  data: dataFile(Array.from({ length: 12 }, (_, at) => [...noise(FEATURES, at)])),
};

test.each([
  [
    /a map of 4 × 4 and the student a map of 7 × 7/,
    { model: smallCnn(7), student: smallCnn(4), data: CNN.data },
    {},
  ],
  [/teacher gives \d+ tokens and the student a map/, { ...VIT, student: CNN.model }, {}],
  [/"teacher_tap": "nowhere" is no module or value/, CNN, { teacher_tap: 'nowhere' }],
  [/"student_tap": "classifier" is no module or value/, VIT, { student_tap: 'classifier' }],
  [/neither a feature map nor tokens/, { ...flat, student: flat.model }, {}],
  [/"k": With one adapter/, CNN, { k: 1, adapters: 'translator' }],
])('is refused before any work: %s', async (message, step, parameters) => {
  expect(await refusal(distill(step, parameters))).toMatch(message);
});
