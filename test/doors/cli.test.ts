import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { SLICE } from '../../src/compute/spans';
import { cli, cliJson, cliRefusal, startCli } from '../support/cli';
import { longMerge, untilWriting } from '../support/longMerge';
import { expectValues, noise, nudged } from '../support/numbers';
import { modelFile, readSafetensors, tensor } from '../support/safetensors';
import { fixture, listing, root, scratch, writeFile } from '../support/scratch';

const matrixFile = (values, name?) => modelFile({ w: tensor(values, [2, 2]) }, name);
const base = matrixFile([1, 1, 3, 3], 'base');
const a = matrixFile([5, 4, 4, 3], 'a');
const b = matrixFile([0, 3, -1, 3], 'b');
const newFile = () => join(scratch(), 'out.safetensors');
const valuesIn = (path) => [...readSafetensors(path).tensors.w.values];

describe('--json', () => {
  test('inspect', async () => {
    expect((await cliJson('inspect', base)).tensors).toMatchObject([
      { name: 'w', dtype: 'F32', shape: [2, 2] },
    ]);
    expect((await cliJson('inspect', fixture('onnx', 'axes.onnx'))).tensors).toHaveLength(10);
    expect(await cliJson('inspect', base, '--tensor', 'w')).toMatchObject({
      min: 1,
      max: 3,
      mean: 2,
      std: 1,
      nonFinite: 0,
      channels: { axis: 0, min: [1, 3], max: [1, 3] },
    });
  });

  test('conflicts, untrimmed unless density is set', async () => {
    const rates = async (...more) =>
      (await cliJson('conflicts', '--base', base, a, b, ...more)).tensors;
    expect(await rates()).toMatchObject([{ name: 'w', conflictRate: 0.5 }]);
    expect(await rates('--set', 'density=0.5')).toMatchObject([{ name: 'w', conflictRate: 0 }]);
  });

  test('diff', async () => {
    expect((await cliJson('diff', a, base)).tensors).toMatchObject([
      {
        name: 'w',
        relativeError: expect.closeTo(Math.sqrt(26 / 20), 9),
        cosine: expect.closeTo(30 / Math.sqrt(66 * 20), 9),
      },
    ]);
  });

  test('merge, with a Fisher file per expert in order', async () => {
    const [out, fisher] = [
      newFile(),
      [1, 9].flatMap((value) => ['--fisher', matrixFile(Array(4).fill(value))]),
    ];
    const report = await cliJson(
      'merge',
      '--method',
      'fisher_median',
      '--base',
      base,
      a,
      b,
      ...fisher,
      '--out',
      out,
      '--set',
      'lambda=2',
      '--seed',
      '5',
    );
    expect(report).toMatchObject({
      method: 'fisher_median',
      parameters: { lambda: 2, top_k: 2 },
      recipe: { seed: 5 },
      output: out,
    });
    expect(valuesIn(out)).toEqual([1, 5, -5, 3]);
  });

  test("run, with mergekit's recipe", async () => {
    const { output } = await cliJson('run', fixture('mergekit', 'ties.yaml'), '--out', newFile());
    const results = readSafetensors(fixture('mergekit', 'results.safetensors')).tensors;
    expectValues(
      readSafetensors(output).tensors['dense.weight'].values,
      results['ties/dense.weight'].values,
      1e-6,
    );
  });

  test('methods', async () => {
    const ids = ['ties', 'fisher_median', 'fisher', 'task_arithmetic', 'linear'];
    expect(await cliJson('methods')).toEqual(
      expect.arrayContaining(ids.map((id) => expect.objectContaining({ id, kind: 'merge' }))),
    );
  });
});

test('run finds paths in the working folder, and --set overrides every expert', async () => {
  const recipe = {
    merge_method: 'task_arithmetic',
    base_model: base,
    models: [{ model: 'a.safetensors', parameters: { weight: 9 } }],
  };
  const [file, out] = [
    writeFile(join(scratch(), 'recipe.json'), JSON.stringify(recipe)),
    newFile(),
  ];
  await startCli(['run', file, '--out', out, '--set', 'weight=2'], dirname(a)).ended;
  expect(valuesIn(out)).toEqual([9, 7, 5, 3]);
});

test('--force replaces an earlier output', async () => {
  const out = newFile();
  const merging = (expert) => ['merge', '--method', 'linear', expert, '--out', out];
  await cliJson(...merging(a));
  expect(await cliRefusal(...merging(b))).toContain('--force');
  await cliJson(...merging(b), '--force');
  expect(valuesIn(out)).toEqual(valuesIn(b));
});

const sample = (name) => join(root, 'media', 'sample', name);
const sampleMerge = ['--base', sample('base'), ...['faded', 'flipped', 'noisy'].map(sample)];

test.each([
  ['inspect', [sample('base')], /classifier.weight +F32 +10 × 64/],
  ['inspect', [sample('base'), '--tensor', 'classifier.weight'], /Channels +10 along axis 0/],
  ['conflicts', sampleMerge, /% of all weights have a sign conflict/],
  [
    'diff',
    [sample('faded'), sample('noisy'), '--base', sample('base')],
    /Change kept[^]*All weights/,
  ],
  [
    'merge',
    [...sampleMerge, '--method', 'ties', '--out', scratch()],
    /TIES of 3 experts[^]*Wrote /,
  ],
  ['methods', [], /density=1/],
  ['merge', ['--help'], /top_k/],
])('%s prints text for people (%#)', async (command, args, text) => {
  const { code, stdout } = await cli(command, ...args);
  expect(code).toBe(0);
  expect(stdout).toMatch(text);
  expect(stdout).not.toMatch(/undefined|\[object|null/);
});

test('control characters in a name do not reach the terminal', async () => {
  expect((await cli('inspect', modelFile({ 'w\x1b[2J': [1] }))).stdout).toContain('w\\x1b[2J');
});

describe('the same bytes and counts at any thread count', () => {
  const file = (values) =>
    modelFile({ large: tensor(values, [values.length], 'BF16'), small: values.subarray(0, 999) });
  const start = noise(SLICE + 70_001, 0);
  const [origin, ...experts] = [start, nudged(start, 1), nudged(start, 2)].map(file);
  const fisher = [3, 4].flatMap((seed) => [
    '--fisher',
    file(noise(start.length, seed).map(Math.abs)),
  ]);

  test.each([
    ['ties', ['--set', 'density=0.3']],
    ['fisher_median', fisher],
  ])('%s', async (method, options) => {
    const [one, three] = await Promise.all(
      ['1', '3'].map((threads) =>
        cliJson(
          'merge',
          '--method',
          method,
          '--base',
          origin,
          ...experts,
          ...options,
          '--threads',
          threads,
          '--out',
          newFile(),
        ),
      ),
    );
    expect(readFileSync(one.output).equals(readFileSync(three.output))).toBe(true);
    expect(one.tensors).toEqual(three.tensors);
    expect(one.leftAtBase).toBeLessThan(0.9);
  });
});

test.each([
  ['SIGINT', 130],
  ['SIGTERM', 143],
])('%s stops a merge and leaves nothing', async (signal, code) => {
  const [folder, { method, base, experts }] = [scratch(), longMerge()];
  const { child, ended } = startCli([
    'merge',
    '--method',
    method,
    '--base',
    base,
    ...experts.map(({ model }) => model),
    '--out',
    join(folder, 'out'),
  ]);
  await untilWriting(folder);
  child.kill(signal);
  expect(await ended).toMatchObject({
    code,
    stdout: '',
    stderr: expect.stringContaining('Cancelled'),
  });
  expect(listing(folder)).toEqual([]);
});
