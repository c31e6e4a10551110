import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { scanRisks } from '../../src/analysis/risk';
import { openCheckpoint } from '../../src/checkpoint/open';
import { tensorDetail } from '../../src/jobs/inspect';
import { previewRework } from '../../src/jobs/rework/preview';
import { cliJson, cliRefusal } from '../support/cli';
import { context, refusal } from '../support/engine';
import { noise } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';
import { scratch } from '../support/scratch';
import { CNN, divergenceOf, expectToResume, rework, VIT, weightsIn } from './support';

const prune = (step, parameters, how?) => rework('prune', 'magnitude', step, parameters, how);

/** By sorting. Of equal magnitudes, the earlier go first. */
function naivelyPruned(values, sparsity) {
  const order = [...values.keys()].sort((a, b) => Math.abs(values[a]) - Math.abs(values[b]));
  const pruned = Float32Array.from(values);
  for (const at of order.slice(0, Math.floor(sparsity * values.length + 1e-6))) pruned[at] = 0;
  return pruned;
}

// Few distinct values make for many ties, and the first is longer than a chunk.
const coarse = (count, seed) => noise(count, seed).map((x) => Math.round(40 * x) / 64 || 1);
const SHAPES = { 'a.weight': [300, 256], 'b.weight': [8, 4, 3, 3], 'c.weight': [10, 10] };
const VALUES = Object.fromEntries(
  Object.entries(SHAPES).map(([name, shape], at) => [
    name,
    coarse(
      shape.reduce((a, b) => a * b),
      at,
    ),
  ]),
);
const bare = () => ({
  model: modelFile({
    ...Object.fromEntries(
      Object.keys(SHAPES).map((name) => [name, tensor(VALUES[name], SHAPES[name], 'BF16')]),
    ),
    'a.bias': [1, 2],
    'embed_tokens.weight': tensor([1, 2, 3, 4], [2, 2]),
    'lm_head.weight': tensor([1, 2, 3, 4], [2, 2]),
  }),
});

test.each([0.29, 0.5, 0.9])(
  'weights without a graph lose exactly their smallest %d, and keep their type',
  async (sparsity) => {
    const report = await prune(bare(), { sparsity }, { name: 'out.safetensors' });
    const pruned = await weightsIn(report.output);
    for (const name of Object.keys(SHAPES))
      expect(pruned[name]).toEqual(naivelyPruned(VALUES[name], sparsity));
    for (const name of ['embed_tokens.weight', 'lm_head.weight'])
      expect([...pruned[name]]).toEqual([1, 2, 3, 4]);
    expect((await openCheckpoint(report.output)).byName.get('a.weight').dtype).toBe('BF16');
  },
);

test('ranked together, the layers lose what one long vector would, apart from one with a rule', async () => {
  const step = { ...bare(), layers: [{ match: 'c', sparsity: 0.1 }] };
  const pruned = await weightsIn((await prune(step, { sparsity: 0.7, scope: 'global' })).output);
  const joined = (from) => Float32Array.from([...from['a.weight'], ...from['b.weight']]);
  expect(joined(pruned)).toEqual(naivelyPruned(joined(VALUES), 0.7));
  expect(pruned['c.weight']).toEqual(naivelyPruned(VALUES['c.weight'], 0.1));
});

test('2:4 keeps the larger two of every four input channels, and names the layers that it cannot do', async () => {
  const report = await prune(bare(), { pattern: '2:4' });
  const pruned = await weightsIn(report.output);
  for (const [name, stride, fours] of [
    ['a.weight', 1, 500],
    ['b.weight', 9, 72],
  ])
    for (let four = 0; four < fours; four++) {
      const first = Math.floor(four / stride) * 4 * stride + (four % stride);
      const of = (values) => Float32Array.from([0, 1, 2, 3], (at) => values[first + at * stride]);
      expect(of(pruned[name])).toEqual(naivelyPruned(of(VALUES[name]), 0.5));
    }
  expect([...pruned['c.weight']]).toEqual([...VALUES['c.weight']]);
  expect(report.notes).toContainEqual(expect.stringMatching(/do not come in fours: c\./));
});

test('the report, the preview and the inspector agree on the zeros, and gzip on the size', async () => {
  const step = {
    ...CNN,
    layers: [
      { match: 'stem', keep: true },
      { match: '*depthwise*', sparsity: 0.25 },
    ],
  };
  const report = await prune(step, { sparsity: 0.75 }, { name: 'out.onnx' });
  const preview = await previewRework(
    { kind: 'prune', step: { ...step, method: 'magnitude', parameters: { sparsity: 0.75 } } },
    context,
  );
  expect(report.layers).toEqual(preview.layers);
  expect(new Set(report.layers.map(({ sparsity }) => sparsity))).toEqual(new Set([0, 0.25, 0.75]));
  expect(report.notes[0]).toMatch(/Scattered zeros save no time/);
  expect(report.after.compressedBytes / gzipSync(readFileSync(report.output)).length).toBeCloseTo(
    1,
    2,
  );
  expect(report.after.compressedBytes).toBeLessThan(report.before.compressedBytes * 0.6);
  // Nothing learns, so all of the data serves the test.
  expect(report.accuracy.tasks[0].samples).toBe(200);

  const written = await openCheckpoint(report.output);
  const scan = await scanRisks(written, context);
  expect(scan.zeros / scan.weights).toBeCloseTo(report.after.sparsity, 6);
  expect(scan.sparse).toHaveLength(report.layers.length - 2);
  const { name, sourceShape } = report.layers[1];
  expect((await tensorDetail(written, name, context)).zeros).toBe(
    0.75 * sourceShape[0] * sourceShape[1],
  );
});

test('fine-tuning wins accuracy back, holds the zeros, and goes on after an interruption', async () => {
  const parameters = {
    sparsity: 0.8,
    recovery_steps: 16,
    recovery_samples: 160,
    batch_size: 16,
    recovery_rate: 0.001,
  };
  const tuned = await expectToResume((how) => prune(VIT, parameters, how));
  const plain = await prune(VIT, { sparsity: 0.8 });
  expect(tuned.after.sparsity).toBe(plain.after.sparsity);
  expect(divergenceOf(tuned)).toBeLessThan(divergenceOf(plain) / 1.5);
});

test('the command takes rules, and says when a method belongs to another', async () => {
  const out = join(scratch(), 'out');
  const flags = ['--method', 'magnitude', '--out', out];
  const report = await cliJson(
    'prune',
    VIT.model,
    ...flags,
    '--layer',
    '*.query:sparsity=0.25',
    '--keep',
    '*.key',
  );
  const sparsityOf = (end) => report.layers.find(({ module }) => module.endsWith(end)).sparsity;
  expect(['query', 'key', 'value', 'classifier'].map(sparsityOf)).toEqual([0.25, 0, 0.5, 0]);
  expect(await cliRefusal('distill', VIT.model, ...flags)).toMatch(/Use it with prune/);
});

test.each([
  [
    /needs examples to learn from, with these settings/,
    { model: VIT.model },
    { recovery_steps: 5 },
  ],
  [/Scattered zeros leave the multiply-adds/, VIT, { compute: 0.5 }],
  [/both say how much goes/, CNN, { pattern: 'channels', compute: 0.5, sparsity: 0.5 }],
  [/The narrowest model still has/, VIT, { pattern: 'channels', compute: 0.1 }],
  [/takes no other sparsity/, VIT, { pattern: '2:4', sparsity: 0.7 }],
  [/matches no layer/, { ...VIT, layers: [{ match: 'nothing', keep: true }] }, {}],
  [/No layer of it is left/, { ...VIT, layers: [{ match: '*', keep: true }] }, {}],
  [/no config.json can state/, VIT, { pattern: 'channels', format: 'safetensors' }],
  [/safetensors cannot hold its graph/, CNN, { format: 'safetensors' }],
  [/no readable config.json/, bare(), { pattern: 'channels' }],
  [/NaN or infinite/, { model: modelFile({ 'w.weight': tensor([1, NaN, 2, 3], [2, 2]) }) }, {}],
])('is refused: %s', async (message, step, parameters) => {
  expect(await refusal(prune(step, parameters))).toMatch(message);
});
