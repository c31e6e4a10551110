// Models, data and recipes that the usual ones do not stand for.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { overrideParameters } from '../../src/jobs/recipe/override';
import { runRecipe } from '../../src/jobs/run';
import { CLASSES, dataFile, FEATURES } from '../support/classifier';
import { context } from '../support/engine';
import { noise } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { scratch } from '../support/scratch';
import { CNN, rework, VIT } from './support';

const WIDTH = 16;

/** Two layers with a BatchNorm between them. */
function network(batch: number | string = 'batch') {
  return onnxFile(
    (builder, weight) => {
      const input = builder.input('x', 'float32', [batch, FEATURES]);
      const first = builder.op('MatMul', [input, weight('first', [FEATURES, WIDTH])]);
      const norm = Object.entries({ scale: 1, shift: 0, mean: 0, variance: 1 }).map(
        ([name, value]) => weight(name, [WIDTH], Array(WIDTH).fill(value)),
      );
      const hidden = builder.op('Relu', [builder.op('BatchNormalization', [first, ...norm])]);
      return builder.op('MatMul', [hidden, weight('head', [WIDTH, CLASSES])]);
    },
    [batch, CLASSES],
  );
}

const examples = () =>
  dataFile(Array.from({ length: 100 }, (_, at) => [...noise(FEATURES, at + 1)]));
const run = (steps) =>
  runRecipe(
    { recipe: { weightsmith: 1, steps }, out: join(scratch(), 'out'), force: false },
    context,
  );

test('a student with a fixed batch size learns from a teacher without one', async () => {
  const step = { model: network(), student: network(3), data: examples() };
  const { accuracy } = await rework('distill', 'kd', step, { steps: 4, latency: true });
  expect(accuracy.tasks[0].samples).toBe(50);
});

test('fine-tuning after a pruning holds the zeros of an earlier one', async () => {
  const { output: model } = await rework('prune', 'magnitude', { model: network() });
  for (const how of [{ pattern: 'channels' }, { sparsity: 0.1 }]) {
    const step = { model, data: examples() };
    const plain = await rework('prune', 'magnitude', step, how);
    const tuned = await rework('prune', 'magnitude', step, { ...how, recovery_steps: 4 });
    expect(tuned.layers[0].sparsity).toBeGreaterThan(0.3);
    // The two may keep different channels.
    expect(tuned.layers[0].sparsity).toBeCloseTo(plain.layers[0].sparsity, 1);
  }
});

test('the layer before a tied head is not spared as the last', async () => {
  const model = onnxFile(
    (builder, weight) => {
      const table = weight('table', [CLASSES, WIDTH]);
      const rows = builder.op('Gather', [table, builder.input('ids', 'int64', ['batch'])]);
      const hidden = builder.op('MatMul', [rows, weight('inner', [WIDTH, WIDTH])]);
      return builder.op('MatMul', [hidden, builder.op('Transpose', [table])]);
    },
    ['batch', CLASSES],
  );
  const { layers } = await rework('prune', 'magnitude', { model });
  expect(layers.map(({ sparsity }) => sparsity)).toEqual([0, 0.5]);
});

test('the first layer is spared without data too', async () => {
  const step = { model: VIT.model };
  const { layers } = await rework('prune', 'magnitude', step, { spare: 'first_and_last' });
  expect(layers.filter(({ sparsity }) => sparsity < 0.5).map(({ module }) => module)).toEqual([
    'vit.embeddings.patch_embeddings.projection',
    'classifier',
  ]);
});

test('a rule that can remove no channel is not passed over in silence', async () => {
  const step = { model: network(), layers: [{ match: '*', sparsity: 0.5 }] };
  const { notes } = await rework('prune', 'magnitude', step, { pattern: 'channels' });
  expect(notes.join()).toMatch(/all their channels stay: head\./);
});

test('a sparsity that is set for a recipe goes to its pruning alone', () => {
  const [prune, quantize] = [{ method: 'magnitude' }, { method: 'gptq' }];
  overrideParameters({ weightsmith: 1, steps: [{ prune }, { quantize }] }, { sparsity: 0.3 });
  expect([prune, quantize]).toEqual([
    { method: 'magnitude', parameters: { sparsity: 0.3 } },
    { method: 'gptq' },
  ]);
});

test('a score on examples that an earlier step learned from comes with a warning', async () => {
  const [model, data] = [network(), examples()];
  const learning = (more = {}) => ({
    prune: { method: 'magnitude', model, data, parameters: { recovery_steps: 4, ...more } },
  });
  const quantize = { method: 'rtn', data, parameters: { latency: false } };
  const leaksIn = async (...steps) =>
    (await run(steps)).warnings.flatMap(
      (each) => /^The (\w+) step is scored/.exec(each)?.[1] ?? [],
    );
  expect(await leaksIn(learning(), { quantize })).toEqual([]);
  expect(await leaksIn(learning({ test_samples: 0 }), { quantize })).toEqual(['quantize']);
  expect(await leaksIn(learning(), { prune: { method: 'magnitude', data } })).toEqual(['prune']);
  expect(await leaksIn(learning(), { evaluate: { data, against: model } })).toEqual(['evaluate']);
});

test('a model without a fixed batch size is compared with one that has it', async () => {
  const [model, data] = [network(), examples()];
  const prune = { method: 'magnitude', model, parameters: { sparsity: 0.01 } };
  const { evaluations } = await run([{ prune }, { evaluate: { data, against: network(3) } }]);
  expect(evaluations).toMatchObject([{ tasks: [{ samples: 100 }] }]);
});

test('small batches fine-tune at a lower rate, and their noise is not taken for divergence', async () => {
  const step = { model: CNN.model, data: CNN.data };
  const settings = { sparsity: 0.1, recovery_steps: 20, batch_size: 4 };
  const { notes, accuracy } = await rework('prune', 'magnitude', step, settings);
  expect(notes.join()).toMatch(/at the rate 0\.0005 /);
  expect(accuracy.tasks[0].delta).toBeGreaterThan(-0.1);
});

test('a quantization that may refill the zeros of a pruning says so', async () => {
  const [model, data] = [network(), examples()];
  const warningsAt = async (sparsity, method) =>
    (
      await run([
        { prune: { method: 'magnitude', model, parameters: { sparsity } } },
        { quantize: { method, data, parameters: { latency: false } } },
      ])
    ).warnings.join();
  expect(await warningsAt(0.5, 'gptq')).toMatch(/50% of the weights of first are zero, and gptq/);
  expect(await warningsAt(0.5, 'rtn')).not.toMatch(/are zero/);
  expect(await warningsAt(0.1, 'gptq')).not.toMatch(/are zero/);
});

test('channels that are removed with no training and no test come with a warning', async () => {
  const warningsWith = async (step) =>
    (await rework('prune', 'magnitude', { model: network(), ...step }, { pattern: 'channels' }))
      .warnings;
  expect(await warningsWith({})).toEqual([expect.stringMatching(/without any training/)]);
  expect(await warningsWith({ data: examples() })).toEqual([]);
});
