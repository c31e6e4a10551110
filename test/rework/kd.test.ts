import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { byTeacher } from '../../src/methods/distill/kd/learn';
import { withSlopes } from '../../src/train/slopes';
import { mapValues } from '../families/cases';
import { CLASSES, dataFile, FEATURES, softmax } from '../support/classifier';
import { context, refusal } from '../support/engine';
import { noise } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { readSafetensors, tensor, writeSafetensors } from '../support/safetensors';
import { fixture, readJson, scratch, writeFile } from '../support/scratch';
import {
  CNN,
  divergenceOf,
  expectToResume,
  resultOf,
  rework,
  titlesOf,
  VIT,
  weightsIn,
} from './support';

const SHORT = { steps: 24, batch_size: 16, samples: 160 };

test('the loss and its gradient are those of the formula, and padding has no part in them', async () => {
  const [student, teacher] = [
    [0.5, -1, 0, 9, 9, -9],
    [2, 0, 1, -9, 9, 9],
  ];
  const builder = new GraphBuilder();
  builder.output('logits', builder.input('x', 'float32', [2, 3]));
  const batch = {
    indices: [0],
    feeds: { x: floatTensor(student, [2, 3]) },
    labels: Int32Array.of(2, -1),
  };
  const { graph } = builder;
  const { objective, feeds } = byTeacher(graph, [batch], [floatTensor(teacher, [2, 3])], {
    alpha: 0.7,
    temperature: 2,
  });
  const { loss, gradients } = await withSlopes(
    { path: 'test', graph, objective, sources: ['x'] },
    new Map(),
    context,
    (slopes) => slopes.at(feeds[0]),
  );

  const [q, p] = [student, teacher].map((logits) => softmax(logits.slice(0, 3).map((x) => x / 2)));
  const plain = softmax(student.slice(0, 3));
  const divergence = p.reduce((total, share, at) => total + share * Math.log(share / q[at]), 0);
  expect(loss).toBeCloseTo(0.7 * 4 * divergence - 0.3 * Math.log(plain[2]), 5);
  const wanted = p.map(
    (share, at) => 0.7 * 2 * (q[at] - share) + 0.3 * (plain[at] - Number(at === 2)),
  );
  expect([...gradients.get('x')]).toEqual([...wanted, 0, 0, 0].map((x) => expect.closeTo(x, 5)));
});

test('a narrowed copy learns from its teacher, and an interrupted run ends the same', async () => {
  const report = await expectToResume((how) =>
    rework('distill', 'kd', CNN, { ...SHORT, width: 0.75 }, how),
  );
  const untrained = await rework(
    'prune',
    'magnitude',
    { model: CNN.model, test_data: CNN.data },
    { pattern: 'channels', sparsity: 0.25 },
  );
  expect(report.after.multiplyAdds).toBe(untrained.after.multiplyAdds);
  expect(resultOf(report)).toBeGreaterThan(resultOf(untrained) + 0.1);
  expect(titlesOf(report)).toEqual([
    'Accuracy while training',
    'Loss',
    'What is left of each layer',
  ]);
});

test('a pruned student keeps its zeros and its format, unless it is told otherwise', async () => {
  const pruned = await rework('prune', 'magnitude', { model: VIT.model }, { sparsity: 0.8 });
  const step = { ...VIT, student: pruned.output };
  const report = await rework('distill', 'kd', step, { ...SHORT, learning_rate: 0.001 });
  expect(report).toMatchObject({
    format: 'safetensors',
    after: { sparsity: pruned.after.sparsity },
  });
  const [before, after] = [await weightsIn(pruned.output), await weightsIn(report.output)];
  const name = 'vit.encoder.layer.1.output.dense.weight';
  expect(after[name].map(Boolean)).toEqual(before[name].map(Boolean));
  expect(after[name]).not.toEqual(before[name]);
  const alone = await rework('prune', 'magnitude', VIT, { sparsity: 0.8 });
  expect(divergenceOf(report)).toBeLessThan(divergenceOf(alone) / 2);

  const dense = await rework('distill', 'kd', step, { ...SHORT, steps: 4, keep_zeros: false });
  expect(dense.after.sparsity).toBeLessThan(0.05);
});

test('a fresh student starts at chance', async () => {
  const { charts } = await rework('distill', 'kd', VIT, { ...SHORT, steps: 4, start: 'random' });
  expect(charts[0].series[0].points[0][1]).toBeLessThan(0.3);
});

test.each([
  ['batch', true],
  [1, false],
])(
  'with the batch size %s in the graph, BatchNorms are measured again: %s',
  async (size, moves) => {
    const model = onnxFile(
      (builder, weight) => {
        const input = builder.input('x', 'float32', [size, FEATURES]);
        const norm = ['scale', 'shift', 'mean', 'variance'].map((name) =>
          weight(name, [FEATURES], Array(FEATURES).fill(1)),
        );
        const normed = builder.op('BatchNormalization', [input, ...norm]);
        return builder.op('MatMul', [normed, weight('head', [FEATURES, CLASSES])]);
      },
      [size, CLASSES],
    );
    const data = dataFile(Array.from({ length: 20 }, (_, at) => [...noise(FEATURES, at + 1)]));
    const step = { model, student: model, data };
    const { output } = await rework('distill', 'kd', step, { ...SHORT, steps: 4 });
    expect((await weightsIn(output)).mean.some((value) => value !== 1)).toBe(moves);
  },
);

test('a tied head that is stored twice is untied in the config once training parts the copies', async () => {
  const tied = fixture('parity', 'gpt2', 'base');
  const stored = readSafetensors(join(tied, 'model.safetensors')).tensors;
  const tensors = mapValues(stored, ({ values, shape }) => tensor(values, shape));
  const twice = join(scratch(), 'twice');
  cpSync(tied, twice, { recursive: true });
  writeSafetensors(join(twice, 'model.safetensors'), {
    ...tensors,
    'lm_head.weight': tensors['transformer.wte.weight'],
  });
  const data = writeFile(join(scratch(), 'text.txt'), 'the cat sat on a mat '.repeat(40));
  const tiesAfter = ({ output }) => readJson(join(output, 'config.json')).tie_word_embeddings;
  const train = (student, how?) =>
    rework('distill', 'kd', { model: tied, student, data }, { ...SHORT, steps: 4 }, how);

  const parted = await train(twice);
  const weights = await weightsIn(parted.output);
  expect(weights['lm_head.weight']).not.toEqual(weights['transformer.wte.weight']);
  expect(tiesAfter(parted)).toBe(false);
  expect(parted.notes.join()).toMatch(/lm_head.weight was a copy.*no longer ties/);
  const alone = await train(twice, { name: 'out.safetensors' });
  expect(alone.notes.join()).toMatch(/Load the result with tie_word_embeddings set to false/);
  expect(tiesAfter(await train(tied))).toBe(true);
  expect(tiesAfter(await rework('prune', 'magnitude', { model: twice }))).toBe(true);
});

const threeClasses = () =>
  onnxFile(
    (builder, weight) => {
      const flat = builder.op('Flatten', [
        builder.input('pixel_values', 'float32', ['batch', 1, 28, 28]),
      ]);
      return builder.op('MatMul', [flat, weight('w', [784, 3])]);
    },
    ['batch', 3],
  );

test.each([
  [/needs examples to learn from/, { model: VIT.model }, {}],
  [
    /gives 3 logits for an example, and its teacher gives 10/,
    { ...VIT, student: threeClasses() },
    {},
  ],
  [/"width": It is for a copy/, { ...VIT, student: VIT.model }, { width: 0.25 }],
  [/needs a loss on classes/, VIT, { task: 'features' }],
])('is refused before any work: %s', async (message, step, parameters) => {
  expect(await refusal(rework('distill', 'kd', step, parameters))).toMatch(message);
});
