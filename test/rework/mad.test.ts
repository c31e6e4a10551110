import { expect, test } from 'vitest';
import { floatTensor, GraphBuilder, intTensor } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { momentsGap } from '../../src/methods/distill/dataFree/adversary';
import { Log } from '../../src/methods/distill/dataFree/log';
import {
  enlivenNorms,
  followBatch,
  LIVELINESS,
  settling,
} from '../../src/methods/distill/dataFree/norms';
import { CLASSES, doubledBilinearly, EMBEDDINGS } from '../../src/methods/distill/mad/generator';
import {
  ADVERSARIAL_WEIGHT,
  follow,
  generatorLoss,
  normExcess,
  over,
  studentLoss,
} from '../../src/methods/distill/mad/losses';
import { refusal } from '../support/engine';
import { chartOf, near, slopeOf, tinyClassifier } from './dataFree';
import {
  CNN,
  expectToResume,
  resultOf,
  rework,
  titlesOf,
  untrainedAccuracy,
  weightsIn,
} from './support';

const SMALL = { batch_size: 8, generator_width: 8, latent_size: 8, pretraining_steps: 2 };
const BRIEF = { ...SMALL, stages: 2, student_steps: 2 };
const TINY = { model: tinyClassifier() };
const mad = (step, parameters, how?) => rework('distill', 'mad', step, parameters, how);

test('the moving average closes a twentieth of the gap at each stage', () => {
  const [average, generator] = [0, 1].map((x) => new Map([['w', Float32Array.of(x)]]));
  const path = Array.from({ length: 20 }, () => {
    follow(average, generator, 0.95);
    return average.get('w')[0];
  });
  expect([path[0], path[1], path[19]]).toEqual(near([0.05, 0.0975, 0.641514]));
  expect(path.findIndex((x) => x > 0.5) + 1).toBe(14);
});

const LOGITS = {
  teacher: [
    [2, 0, 0],
    [1, 3],
  ],
  student: [
    [0, 0, 0],
    [1, 3],
  ],
};
const SCENE = { teacher: 'teacher', student: 'student', raw: 'raw', inTeacher: (name) => name };
const against = (weight) => ({ [ADVERSARIAL_WEIGHT]: floatTensor([weight], []) });

test('the generator raises KL(teacher || student), through both models', async () => {
  const slope = await slopeOf(
    { ...LOGITS, raw: [[0], [1]] },
    (builder) => generatorLoss(builder, SCENE, {}, { norms: [], isConditional: false }),
    against(1),
  );
  expect(slope.loss).toBeCloseTo(-0.43304, 5);
  expect(slope.student).toEqual(near([0.453653, -0.226826, -0.226826]));
  expect(slope.teacher).toEqual(near([-0.335278, 0.167639, 0.167639]));
});

test("a conditional generator's loss has each term at its weight", async () => {
  const parameters = {
    class_weight: 0.2,
    norm_weight: 0.3,
    statistics_weight: 0.5,
    latent_size: 4,
  };
  const norms = [{ inputs: ['x', '', '', 'mean', 'variance'] }];
  const { loss } = await slopeOf(
    {
      ...LOGITS,
      raw: [[25, -30, 3], [3]],
      [EMBEDDINGS]: [
        [0, 0, 0, 0, 2, 2, 2, 2],
        [2, 4],
      ],
      x: [
        [1, 3, 5, 7],
        [4, 1],
      ],
      mean: [[3], [1]],
      variance: [[4], [1]],
    },
    (builder) => {
      builder.input(CLASSES, 'int64');
      return generatorLoss(builder, SCENE, parameters, { norms, isConditional: true });
    },
    { ...against(0), [CLASSES]: intTensor([1]) },
  );
  expect(loss).toBeCloseTo(0.2 * Math.log(Math.exp(2) + 2) + 0.3 * 1.8 + 0.5 * 2 + 0.1 * 5, 5);
});

test("the student's loss weighs its two streams apart", async () => {
  const slope = await slopeOf(
    {
      teacher: [
        [2, 0, 0, 26, 0, 0],
        [2, 3],
      ],
      student: [
        [0, 0, 0, 26, 0, 0],
        [2, 3],
      ],
    },
    (builder) => studentLoss(builder, SCENE, [1, 3], { batch_size: 1, temperature: 1 }),
  );
  expect(slope.loss).toBeCloseTo(0.43304 + 3 * 0.01 * 2, 5);
  expect(slope.student).toEqual(near([-0.453653, 0.226826, 0.226826, 0.01, 0, 0]));
});

test('the bounds and the gap of the statistics have their worked values', async () => {
  const valueOf = async (x, loss) => (await slopeOf({ x }, loss)).loss;
  const embedding = [new Array(256).fill(1.25), [1, 256]];
  expect(await valueOf(embedding, (b) => normExcess(b, 'x', 256))).toBeCloseTo(2.4, 5);
  expect(await valueOf([[25, -30, 3], [3]], (b) => over(b, 'x', 20))).toBeCloseTo(5, 5);
  const gap = (b) => momentsGap(b, 'x', { mean: b.float(3), variance: b.float(4) });
  expect(
    await valueOf(
      [
        [1, 3, 5, 7],
        [2, 1, 2],
      ],
      gap,
    ),
  ).toBeCloseTo(2, 5);
});

test("bilinear doubling is the runtime's Resize", async () => {
  const builder = new GraphBuilder();
  const x = builder.input('x', 'float32', [1, 1, 2, 3]);
  const scales = builder.constant(floatTensor([1, 1, 2, 2]));
  builder.output('ours', doubledBilinearly(builder, x, [2, 3]));
  builder.output('theirs', builder.op('Resize', [x, '', scales], { mode: 'linear' }));
  const { ours, theirs } = await (
    await Session.ofGraph(builder.graph, new Map(), 1)
  ).use((session) => session.run({ x: floatTensor([1, 5, 2, -3, 0, 8], [1, 1, 2, 3]) }));
  expect(ours.shape).toEqual(theirs.shape);
  expect([...ours.data]).toEqual(near([...theirs.data]));
});

test('a stretch of the log that lies in two legs has the mean of all its steps', () => {
  const [first, second] = [new Log(120), new Log(120)];
  first.add(0, { loss: 1 });
  first.add(1, { loss: 2 });
  second.add(2, { loss: 6 });
  second.add(3, { loss: 7 });
  expect(Log.linesOf([first.tallies, second.tallies]).get('loss')).toEqual([
    [3, 3],
    [6, 7],
  ]);
});

test('BatchNorms settle over the middle third, and their stored statistics then stay', async () => {
  expect([0, 1 / 3, 0.5, 2 / 3, 1].map(settling)).toEqual(near([1, 1, 0.5, 0, 0]));
  const builder = new GraphBuilder();
  const stored = ['mean', 'variance'].map((name) => builder.weight(name, [1]));
  const affine = [1, 0].map((x) => builder.constant(floatTensor([x])));
  const x = builder.input('x', 'float32', [4, 1]);
  builder.output('y', builder.op('BatchNormalization', [x, ...affine, ...stored]));
  enlivenNorms(builder);
  const after = async (liveliness) => {
    const weights = new Map(stored.map((name) => [name, Float32Array.of(1)]));
    const feeds = {
      x: floatTensor([1, 3, 5, 7], [4, 1]),
      [LIVELINESS]: floatTensor([liveliness], []),
    };
    const outputs = await (
      await Session.ofGraph(builder.graph, weights, 1)
    ).use((session) => session.run(feeds));
    followBatch(weights, outputs, liveliness);
    return [outputs.y.data[3], ...stored.map((name) => weights.get(name)[0])];
  };
  expect(await after(1)).toEqual(near([3 / Math.sqrt(5), 1.3, 1.4], 3));
  expect(await after(0)).toEqual(near([6, 1, 1], 3));
});

test('a narrowed copy wins back accuracy on real images that it never sees', async () => {
  const report = await mad(CNN, {
    ...SMALL,
    width: 0.75,
    stages: 1,
    student_steps: 18,
    pretraining_steps: 16,
    learning_rate: 0.002,
    settle_norms: false,
  });
  expect(resultOf(report)).toBeGreaterThan((await untrainedAccuracy(0.75)) + 0.1);
  expect(report.learning).toMatchObject({ variant: 'mad', conditional: false });
  expect(report.learning.matchedNorms).toBeGreaterThan(0);
  expect(titlesOf(report)).toEqual([
    'Agreement on made images',
    'Divergence on made images',
    'Made images: Generator',
    'Made images: Moving average',
    'What the student forgets',
    'Classes of the made images',
    'What is left of each layer',
  ]);
});

test('without BatchNorms the generator is conditional, and an interrupted run ends the same', async () => {
  const report = await expectToResume((how) => mad(TINY, { ...BRIEF, generator: 'paper' }, how));
  expect(report.learning).toMatchObject({ conditional: true, matchedNorms: 0 });
  expect(report.notes.join(' ')).toMatch(/no BatchNorm statistics/);
  expect(report.accuracy).toBeUndefined();
});

test('the moving average lags behind the generator, unless its momentum is 0', async () => {
  const pixelsAt = async (momentum) => {
    const { charts } = await mad(TINY, { ...BRIEF, momentum });
    return new Set(charts.flatMap(({ pixels }) => pixels ?? [])).size;
  };
  expect([await pixelsAt(0.95), await pixelsAt(0)]).toEqual([2, 1]);
});

test.each([
  ['abm', 'Generator'],
  ['noise', 'Noise'],
])('%s has one stream, and keeps the zeros of a pruned student', async (variant, label) => {
  const { output: student } = await rework('prune', 'magnitude', TINY, { sparsity: 0.5 });
  const report = await mad({ ...TINY, student }, { ...BRIEF, variant });
  expect(chartOf(report, 'Divergence on made images').series.map((x) => x.label)).toEqual([label]);
  const [before, after] = [await weightsIn(student), await weightsIn(report.output)];
  expect(after.first.map(Boolean)).toEqual(before.first.map(Boolean));
  expect(after.first).not.toEqual(before.first);
});

test.each([
  [/"momentum": At 1/, TINY, { momentum: 1 }],
  [/"new_weight": "0" is not allowed/, TINY, { new_weight: 0 }],
  [/"student_norms": The student has no BatchNorms/, TINY, { student_norms: 'batch' }],
  [/No images can be made for it/, { model: tinyClassifier({ image: [64] }) }, {}],
  [/batches of exactly 1/, { model: tinyClassifier({ batch: 1 }) }, {}],
  [/does not say how large/, { model: tinyClassifier({ image: [1, 'h', 'w'] }) }, {}],
  [/two or more classes/, { model: tinyClassifier({ classes: 1 }) }, {}],
])('is refused before any work: %s', async (message, step, parameters) => {
  expect(await refusal(mad(step, parameters))).toMatch(message);
});
