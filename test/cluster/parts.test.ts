// A recipe in parts, and their join.
import { appendFileSync, cpSync, existsSync, readdirSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { joinParts, runPart } from '../../src/jobs/cluster/parts';
import { readRecipe } from '../../src/jobs/recipe/read';
import { runRecipe } from '../../src/jobs/run';
import { cliJson, cliRefusal, startCli } from '../support/cli';
import { context, refusal } from '../support/engine';
import { noise } from '../support/numbers';
import { sample } from '../support/quantize';
import { modelFile } from '../support/safetensors';
import { scratch } from '../support/scratch';
import { contentsOf, recipeFile, shardedMerge } from './support';

const [CNN, VIT] = [sample('depthwise'), sample('faded')];

function requestFor(...steps) {
  const folder = scratch();
  return {
    folder,
    recipe: readRecipe(recipeFile(scratch(), ...steps)),
    out: join(folder, 'out'),
    force: false,
  };
}

const withHeads = () => ({
  merge: {
    method: 'task_arithmetic',
    base: modelFile({ a: noise(50, 1), b: noise(50, 2) }, 'base'),
    experts: [3, 5].map((seed) =>
      modelFile(
        { a: noise(50, seed), b: noise(50, seed + 1), 'classifier.weight': noise(seed, 9) },
        `expert${seed}`,
      ),
    ),
    parameters: { shard_size: 200 },
  },
});

test.each([
  ['TIES', 3, () => [shardedMerge('ties', { density: [0.3, 0.7], out_dtype: 'bfloat16' })]],
  [
    'random masks, in more parts than shards',
    9,
    () => [shardedMerge('dare_ties', { density: 0.5 })],
  ],
  ['a method with findings', 2, () => [shardedMerge('ace')]],
  ['experts with heads', 2, () => [withHeads()]],
  [
    'a chain',
    2,
    () => [
      shardedMerge('tsv'),
      { quantize: { method: 'rtn' } },
      { evaluate: { data: VIT.data, parameters: { samples: 20 } } },
    ],
  ],
  [
    'a search',
    3,
    () => [
      {
        quantize: {
          method: 'auto',
          ...CNN,
          parameters: {
            bits: 6,
            granularity: 'tensor',
            test_samples: 40,
            samples: 8,
            latency: false,
          },
        },
      },
    ],
  ],
])('%s gives the same files from %d parts as on one machine', async (_, count, steps) => {
  const request = requestFor(...steps());
  const whole = await runRecipe({ ...request, out: join(scratch(), 'whole') }, context);
  for (let index = count - 1; index >= 0; index--)
    await runPart(request, { index, count }, context);
  expect(existsSync(request.out)).toBe(false);
  const stages = new Set();
  await joinParts(request, count, { ...context, onProgress: ({ stage }) => stages.add(stage) });
  expect([...stages].filter((stage) => /Merging|Trying/.test(stage))).toEqual([]);
  expect(contentsOf(request.out)).toEqual(contentsOf(whole.output));
  expect(readdirSync(request.folder)).toEqual(['out']);
});

test('a finished part is not repeated, and the join names those that are missing, changed or stale', async () => {
  const expert = join(scratch(), 'expert');
  cpSync(VIT.model, expert, { recursive: true });
  const step = shardedMerge('linear');
  step.merge.experts.push(expert);
  const request = requestFor(step);
  const part = (index) => runPart(request, { index, count: 3 }, context);
  const [first, second] = [await part(0), await part(1)];
  expect([first.repeated, (await part(0)).repeated]).toEqual([false, true]);
  appendFileSync(join(second.output, readdirSync(second.output)[0]), 'x');
  expect(await refusal(joinParts(request, 3, context))).toMatch(
    /Of 3 parts, part 2 has changed since it was written,? (and )?part 3 is not finished/,
  );

  expect([(await part(1)).repeated, (await part(2)).repeated]).toEqual([false, false]);
  utimesSync(join(expert, 'model.safetensors'), 1, 1);
  expect(await refusal(joinParts(request, 3, context))).toMatch(
    /part 1 is of another recipe, other inputs/,
  );
  expect(existsSync(request.out)).toBe(false);
});

test('two runs of one part at once both succeed', async () => {
  const folder = scratch();
  const words = ['run', recipeFile(folder, shardedMerge('ties')), '--out', join(folder, 'out')];
  const parts = await Promise.all([1, 2].map(() => cliJson(...words, '--part', '1/1')));
  expect(parts).toMatchObject([1, 2].map(() => ({ kind: 'part', part: 1, parts: 1 })));
  expect(await cliJson(...words, '--join', '1')).toMatchObject({ kind: 'merge', method: 'ties' });
});

const withData = (method) => ({
  merge: { ...shardedMerge(method).merge, experts: ['faded', 'noisy'].map(sample) },
});

test.each([
  [/"regmean": It cannot be split, since RegMean.* learns from whole models/, withData('regmean')],
  [/"ties": It cannot be split, since it is tuned/, withData('ties')],
  [/its output is one shard/, shardedMerge('ties', { shard_size: 1e9 })],
  [/a quantize step works on the whole model/, { quantize: { method: 'rtn', model: VIT.model } }],
  [/no candidates to measure/, { prune: { method: 'auto', model: VIT.model } }],
])('what cannot be split says so: %s', async (message, step) => {
  expect(await refusal(runPart(requestFor(step), { index: 0, count: 2 }, context))).toMatch(
    message,
  );
});

test('flags that do not go together are refused, and so is a machine without sbatch', async () => {
  const folder = scratch();
  const words = ['run', recipeFile(folder, shardedMerge('ties')), '--out', join(folder, 'out')];
  expect(await cliRefusal(...words, '--part', '3/2')).toMatch(/from 1 to 2/);
  expect(await cliRefusal(...words, '--part', '1/2', '--join', '2')).toMatch(/cannot be used with/);
  expect(await cliRefusal(...words, '--', '--mem=1G')).toMatch(/only with --slurm/);
  const withoutSlurm = (...more) =>
    startCli([...words, '--slurm', ...more], folder, { env: { PATH: scratch() } }).ended;
  for (const option of ['--array=1-3', '--quiet'])
    expect(await withoutSlurm('--', option)).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(/--parts sets the size/),
    });
  expect(await withoutSlurm()).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/sbatch: It is not on the PATH/),
  });
});
