import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { cliJson, startCli } from '../support/cli';
import { scratch, writeFile } from '../support/scratch';
import { startSlurm } from './slurm';
import { contentsOf, recipeFile, shardedMerge } from './support';

let slurm;
beforeAll(async () => void (slurm = await startSlurm()));
afterAll(() => slurm?.stop());

const eventually = (read) => expect.poll(read, { timeout: 90_000, interval: 200 });

/** Loaded into the jobs: the first run of part 2 stops for good just before it would be put in place. */
const STALL = `
const fs = require('node:fs');
const { renameSync } = fs;
if (process.env.SLURM_ARRAY_TASK_ID === '2' && !process.env.SLURM_RESTART_COUNT)
  fs.renameSync = (...paths) => {
    fs.writeFileSync(process.env.STALLED, String(process.pid));
    process.kill(process.pid, 'SIGSTOP');
    renameSync(...paths);
  };`;

test('an array with a part that is killed and requeued gives the same bytes, under an awkward path', async () => {
  const folder = join(scratch(), `it's a "folder" $(touch x) 100%`);
  mkdirSync(folder);
  const [recipe, out] = [
    recipeFile(folder, shardedMerge('dare_ties')),
    join(folder, `the 'best' "merge"`),
  ];
  const settings = ['--set', 'density=0.4', '--seed', '3'];
  const whole = await cliJson('run', recipe, '--out', join(scratch(), 'whole'), ...settings);

  const [logs, stalled] = [scratch(), join(scratch(), 'stalled')];
  const env = {
    ...slurm.env,
    STALLED: stalled,
    NODE_OPTIONS: `--require ${writeFile(join(scratch(), 'stall.cjs'), STALL)}`,
  };
  const theirs = ['--partition', 'chosen', `--comment=it's "mine"`, `--output=${logs}/%j.log`];
  const words = [
    'run',
    recipe,
    '--out',
    out,
    ...settings,
    '--json',
    '--slurm',
    '--parts',
    '3',
    '--',
    ...theirs,
  ];
  const { code, stdout, stderr } = await startCli(words, logs, { env }).ended;
  expect(code, stderr).toBe(0);
  const { arrayJob, joinJob } = JSON.parse(stdout);
  for (const job of [arrayJob, joinJob])
    expect(slurm.ask('scontrol', 'show', 'job', job)).toMatch(
      /Partition=chosen[^]*Comment=it's "mine"/,
    );

  await eventually(() => existsSync(stalled) && readFileSync(stalled, 'utf8')).toMatch(/\d/);
  slurm.ask('scontrol', 'requeue', `${arrayJob}_2`);
  // It may be gone already, by Slurm's own signal.
  await eventually(() => {
    try {
      return !process.kill(Number(readFileSync(stalled, 'utf8')), 'SIGKILL');
    } catch {
      return true;
    }
  }).toBe(true);
  await eventually(() => slurm.ask('squeue', '-h', '-j', `${arrayJob}_2`, '-o', '%T')).toBe(
    'PENDING',
  );
  expect(existsSync(out)).toBe(false);
  // Slurm would wait two minutes. In the second of the requeue, its node still refuses the job.
  slurm.ask('scontrol', 'update', `JobId=${arrayJob}_2`, 'StartTime=now+3');

  await eventually(() => slurm.ask('squeue', '-h')).toBe('');
  const said = [...Object.values(contentsOf(logs)), slurm.log()].join('\n');
  expect(slurm.ask('scontrol', 'show', 'job', `${arrayJob}_2`), said).toMatch(
    /JobState=COMPLETED[^]*Restarts=1/,
  );
  expect(slurm.ask('scontrol', 'show', 'job', joinJob), said).toMatch(/JobState=COMPLETED/);
  expect(contentsOf(out)).toEqual(contentsOf(whole.output));
  expect(readdirSync(folder).sort()).toEqual(['my recipe.json', `the 'best' "merge"`]);
});

test("an option that Slurm rejects is bad input, in Slurm's words", async () => {
  const folder = scratch();
  const words = [
    'run',
    recipeFile(folder, shardedMerge('ties')),
    '--out',
    'out',
    '--slurm',
    '--',
    '-p',
    'nowhere',
  ];
  expect(await startCli(words, folder, slurm).ended).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/invalid partition/i),
  });
  expect(readdirSync(folder)).toEqual(['my recipe.json']);
});
