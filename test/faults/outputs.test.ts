// Whatever goes wrong, inputs and an earlier output stay whole, and nothing half written remains.
import { spawnSync } from 'node:child_process';
import {
  chmodSync,
  cpSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statfsSync,
  statSync,
  truncateSync,
  utimesSync,
} from 'node:fs';
import { hostname, tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { sweepLeftovers } from '../../src/checkpoint/staging';
import { analyseExperts } from '../../src/jobs/experts/analyse';
import { extractAdapter } from '../../src/jobs/lora/extract';
import { runRecipe } from '../../src/jobs/run';
import { runFisher } from '../../src/jobs/running/fisher';
import { CancelledError } from '../../src/protocol/errors';
import { mergeRecipe, quantizeRecipe } from '../../src/protocol/recipe';
import { mixtral } from '../experts/models';
import { cli, cliRefusal, startCli } from '../support/cli';
import { context, mergeInto, refusal, stepOf, vectorStep } from '../support/engine';
import { longMerge, untilWriting } from '../support/longMerge';
import { framed, readSafetensors } from '../support/safetensors';
import { fixture, listing, root, scratch, writeFile } from '../support/scratch';

/** Every file under a folder, with its contents. */
function snapshot(folder) {
  return listing(folder).map((name) => [
    name,
    statSync(join(folder, name)).isFile() && readFileSync(join(folder, name), 'base64'),
  ]);
}

function copyOf(folder) {
  const copy = join(scratch(), 'model');
  cpSync(folder, copy, { recursive: true });
  return copy;
}

const sample = (name) => join(root, 'media', 'sample', name);
const expert = () => copyOf(sample('faded'));
const fromRecipe = (recipeOf) => (model, out, how) =>
  runRecipe({ recipe: recipeOf(model), out, force: true }, how);

/** Each job that writes: its input, its output's name, and how it runs. */
const JOBS = {
  merge: [
    expert,
    'out',
    fromRecipe((model) => mergeRecipe(stepOf('ties', sample('base'), [model]))),
  ],
  quantize: [
    expert,
    'out.safetensors',
    fromRecipe((model) => quantizeRecipe({ model, method: 'rtn' })),
  ],
  'extract-lora': [
    expert,
    'out',
    (model, out, how) => extractAdapter({ model, base: sample('base'), out, force: true }, how),
  ],
  experts: [
    () => mixtral(2),
    'out',
    (model, out, how) => analyseExperts({ model, out, force: true }, how),
  ],
  fisher: [
    expert,
    'out.safetensors',
    (model, out, how) =>
      runFisher(
        { model, data: sample('faded'), out, force: true, parameters: { samples: 4 } },
        how,
      ),
  ],
};

describe.each(Object.entries(JOBS))('%s', (job, [inputOf, name, run]) => {
  /** Runs it over its own earlier output, and calls `interfere` once the new one has been started. */
  async function interrupted(interfere, signal?) {
    const [model, folder] = [inputOf(), scratch()];
    await run(model, join(folder, name), context);
    const before = snapshot(folder);
    let done = false;
    const onProgress = () => {
      if (done || readdirSync(folder).length === 1) return;
      done = true;
      interfere(join(model, 'model.safetensors'));
    };
    const error = await run(model, join(folder, name), { ...context, signal, onProgress }).catch(
      (thrown) => thrown,
    );
    expect(snapshot(folder)).toEqual(before);
    return error;
  }

  test('a cancel leaves the earlier output', async () => {
    const controller = new AbortController();
    expect(await interrupted(() => controller.abort(), controller.signal)).toBeInstanceOf(
      CancelledError,
    );
  });

  test('so does an input that changes', async () => {
    const error = await interrupted((path) => utimesSync(path, 1, 1));
    expect(error.message).toMatch(/changed while it was being read/);
  });

  // A Fisher file holds nothing of the config.
  if (job !== 'fisher')
    test('and a config that changes, which would be copied', async () => {
      const error = await interrupted((path) => utimesSync(join(path, '..', 'config.json'), 1, 1));
      expect(error.message).toMatch(/config.json: The file changed/);
    });
});

const small = (value) => vectorStep('task_arithmetic', { base: [0], experts: [[value]] });
const argumentsOf = ({ method, base, experts }, out) => [
  'merge',
  '--method',
  method,
  '--base',
  base,
  ...experts.map(({ model }) => model),
  '--out',
  out,
  '--force',
];

async function folderWithOutput() {
  const folder = scratch();
  await mergeInto(join(folder, 'out'), small(1));
  return { folder, out: join(folder, 'out'), before: snapshot(folder) };
}

test('after kill -9, the earlier output is whole, the remains do not open, and the next run clears them', async () => {
  const { folder, out } = await folderWithOutput();
  const before = snapshot(out);
  const { child, ended } = startCli(argumentsOf(longMerge(), out));
  await untilWriting(folder);
  const remains = await vi.waitUntil(
    () => listing(folder).find((name) => /partial.*safetensors$/.test(name)),
    { timeout: 60_000 },
  );
  child.kill('SIGKILL');
  await ended;
  expect(snapshot(out)).toEqual(before);
  expect(await cliRefusal('inspect', join(folder, remains))).toMatch(/was not finished/);
  await mergeInto(join(folder, 'other'), small(2));
  expect(readdirSync(folder).sort()).toEqual(['other', 'out']);
});

test('killed while replacing an ONNX model and its data, the earlier pair comes back together', () => {
  const folder = scratch();
  const { pid } = spawnSync(process.execPath, ['--version']);
  const staging = join(folder, `.weightsmith-partial-${hostname().replace(/\W/g, '_')}-${pid}-0`);
  for (const name of ['m.onnx', 'm.onnx.data']) writeFile(join(folder, name), `earlier ${name}`);
  const before = snapshot(folder);
  writeFile(join(staging, 'new', 'm.onnx'), 'new');
  mkdirSync(join(staging, 'replaced'));
  for (const name of ['m.onnx', 'm.onnx.data'])
    renameSync(join(folder, name), join(staging, 'replaced', name));
  writeFile(join(folder, 'm.onnx.data'), 'new');
  sweepLeftovers(join(folder, 'm.onnx'));
  expect(snapshot(folder)).toEqual(before);
});

test('an output larger than the free disk is refused before any of it is written', async () => {
  const { folder, out, before } = await folderWithOutput();
  const { bavail, bsize } = statfsSync(folder);
  // A hole, which takes no room, and whose float32 copy would take twice the room there is.
  const count = (bavail * bsize) / 2;
  const header = framed({ w: { dtype: 'BF16', shape: [count], data_offsets: [0, 2 * count] } });
  const huge = writeFile(join(scratch(), 'huge.safetensors'), header);
  truncateSync(huge, header.length + 2 * count);
  const step = stepOf('linear', undefined, [huge], { out_dtype: 'float32' });
  expect(await refusal(mergeInto(out, step, true))).toMatch(/needs .* and its disk has .* free/);
  expect(snapshot(folder)).toEqual(before);
});

test('a disk that fills up under the compute threads is named, and leaves the earlier output', async () => {
  const { folder, out, before } = await folderWithOutput();
  const full = writeFile(
    join(scratch(), 'full.cjs'),
    `const fs = require('node:fs');
     if (!require('node:worker_threads').isMainThread)
       fs.writeSync = () => { throw Object.assign(new Error('full'), { code: 'ENOSPC' }); };`,
  );
  const env = { NODE_OPTIONS: `--require ${JSON.stringify(full)}` };
  const { code, stderr } = await startCli(argumentsOf(longMerge(), out), root, { env }).ended;
  expect([code, stderr]).toEqual([2, expect.stringContaining(`${out}: The disk is full.`)]);
  expect(snapshot(folder)).toEqual(before);
});

test('a read-only folder is named, and stays as it is', async () => {
  // Root may write anywhere, so it runs a copy of the CLI as nobody.
  const home = mkdtempSync(join(tmpdir(), 'weightsmith-test-'));
  const locked = join(home, 'locked');
  onTestFinished(() => {
    chmodSync(locked, 0o755);
    rmSync(home, { recursive: true });
  });
  for (const name of ['cli.js', 'thread.js']) cpSync(join(root, 'dist', name), join(home, name));
  cpSync(fixture('version-1', 'a.safetensors'), join(home, 'a.safetensors'));
  mkdirSync(locked);
  await mergeInto(join(locked, 'out'), small(1));
  const before = snapshot(locked);
  chmodSync(home, 0o755);
  chmodSync(locked, 0o555);
  const args = [
    'cli.js',
    'merge',
    '--method',
    'linear',
    'a.safetensors',
    '--out',
    'locked/out',
    '--force',
  ];
  const { status, stderr } = spawnSync(process.execPath, args, {
    cwd: home,
    encoding: 'utf8',
    ...(process.getuid() === 0 && { uid: 65_534 }),
  });
  expect([status, stderr]).toEqual([2, expect.stringMatching(/out: Permission was denied/)]);
  expect(snapshot(locked)).toEqual(before);
});

describe.each([
  ['out', 'model.safetensors'],
  ['out.safetensors', ''],
])('two jobs that write %s', (name, file) => {
  const valueIn = (folder) => readSafetensors(join(folder, name, file)).tensors.w.values[0];

  test('the first to finish keeps it, and the other is told', async () => {
    const folder = scratch();
    const results = await Promise.allSettled(
      [1, 2].map((value) => mergeInto(join(folder, name), small(value))),
    );
    const winner = results.findIndex(({ status }) => status === 'fulfilled');
    expect(results[1 - winner]).toMatchObject({
      reason: { problem: 'The output already exists.' },
    });
    expect([readdirSync(folder), valueIn(folder)]).toEqual([[name], winner + 1]);
  });

  test("with force, in two processes, it is one job's whole result", async () => {
    const folder = scratch();
    const runs = await Promise.all(
      [1, 2].map((value) => cli(...argumentsOf(small(value), join(folder, name)))),
    );
    expect(runs.map(({ code }) => code)).not.toContain(1);
    expect(readdirSync(folder)).toEqual([name]);
    expect(runs[valueIn(folder) - 1].code).toBe(0);
  });
});
