// A machine without onnxruntime, with little memory or a full cache, and an editor that vanishes.
import { fork, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, readdirSync, utimesSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { keepStored, storedFisherPath } from '../../src/jobs/merge/measured/fisherStore';
import { OVER_MEMORY_LIMIT } from '../../src/protocol/errors';
import { startCli } from '../support/cli';
import { root, scratch, writeFile } from '../support/scratch';

const sample = join(root, 'media', 'sample');
const worker = join(root, 'dist', 'worker.js');

describe('without onnxruntime', () => {
  const dist = scratch();
  for (const name of ['cli.js', 'thread.js']) cpSync(join(root, 'dist', name), join(dist, name));
  const run = (command) => {
    const args = command.replace('OUT', join(scratch(), 'out')).split(' ');
    return spawnSync(process.execPath, [join(dist, 'cli.js'), ...args], {
      cwd: sample,
      encoding: 'utf8',
    });
  };

  test.each([
    'inspect depthwise',
    'diff faded base',
    'merge --method ties --base base faded noisy --out OUT',
    'merge --method tsv --base base faded noisy --out OUT',
    'extract-lora faded --base base --out OUT',
    'quantize base --method rtn --out OUT',
    'quantize depthwise --method rtn --out OUT',
  ])('%s works', (command) => {
    const { status, stderr } = run(command);
    expect(status, stderr).toBe(0);
  });

  test.each(['evaluate faded --data faded', 'run merge.yaml --out OUT'])(
    '%s says why not',
    (command) => {
      expect(run(command)).toMatchObject({
        status: 2,
        stderr: expect.stringMatching(/onnxruntime: It does not load/),
      });
    },
  );
});

test.each([
  ['0.0001', /Raise the memory limit/],
  ['lots', /WEIGHTSMITH_MEMORY_LIMIT: "lots" is not a number/],
])('a memory limit of %s is met with a message', async (limit, message) => {
  const env = { WEIGHTSMITH_MEMORY_LIMIT: limit };
  const { code, stderr } = await startCli(['evaluate', 'faded', '--data', 'faded'], sample, { env })
    .ended;
  expect([code, stderr]).toEqual([2, expect.stringMatching(message)]);
});

test('a worker that is over the memory limit ends, and says so', async () => {
  const child = fork(worker, {
    env: { WEIGHTSMITH_MEMORY_LIMIT: '0.001' },
    execArgv: [],
    silent: true,
  });
  expect(String(await once(child.stderr, 'data'))).toBe(OVER_MEMORY_LIMIT);
  await once(child, 'close');
});

test('a worker that is stuck still ends when the editor is killed', async () => {
  const stuck = writeFile(
    join(scratch(), 'stuck.cjs'),
    `require(${JSON.stringify(worker)}); console.log(process.pid); setImmediate(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0));`,
  );
  const editor = spawn(process.execPath, [
    '-e',
    `require('node:child_process').fork(${JSON.stringify(stuck)}, { execArgv: [] })`,
  ]);
  const pid = parseInt(String(await once(editor.stdout, 'data')));
  onTestFinished(() => void spawnSync('kill', ['-9', String(pid)]));
  editor.kill('SIGKILL');
  // The worker shares this pipe, so it closes only when both are gone.
  await once(editor.stdout.resume(), 'close');
  expect(editor.stdout.readableEnded).toBe(true);
});

test('the cache drops what was used longest ago, but nothing in use and nothing of others', () => {
  vi.stubEnv('WEIGHTSMITH_CACHE', scratch());
  vi.stubEnv('WEIGHTSMITH_CACHE_SIZE', '350e-9');
  onTestFinished(() => void vi.unstubAllEnvs());
  const stored = (digit, hoursAgo) => {
    const path = writeFile(storedFisherPath(digit.repeat(32)), Buffer.alloc(100));
    const used = Date.now() / 1000 - 3600 * hoursAgo;
    utimesSync(path, used, used);
    return path;
  };
  const paths = [
    stored('a', 100),
    stored('b', 50),
    stored('c', 20),
    stored('d', 1),
    stored('x', 200),
  ];
  const left = () =>
    readdirSync(dirname(paths[0]))
      .filter((name) => name.endsWith('tensors'))
      .map((name) => name[0])
      .sort()
      .join('');
  keepStored(paths[0]);
  expect(left()).toBe('acdx');
  vi.stubEnv('WEIGHTSMITH_CACHE_SIZE', '0');
  keepStored(paths[0]);
  expect(left()).toBe('adx');
});
