// Ways to time things: whole processes, requests to the worker, and the bare reading and writing.
import { fork, spawnSync } from 'node:child_process';
import {
  closeSync,
  existsSync,
  fsyncSync,
  openSync,
  readSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import { cpus, totalmem } from 'node:os';
import { join } from 'node:path';
import { cliPath, root, run } from '../scripts/project.mjs';

const REPORT_PEAK =
  'data:text/javascript,process.on("exit",()=>console.error("peak",process.resourceUsage().maxRSS))';

export function hardware() {
  const memory = Math.round(totalmem() / 2 ** 30);
  return `${cpus().length} cores of ${cpus()[0].model.trim()}, ${memory} GiB, Node ${process.versions.node}`;
}

export function refuse(message) {
  console.error(message);
  process.exit(2);
}

/** The names that were given, or all the known ones if none was. */
export function checkChoices(kind, given, known) {
  const unknown = given.find((name) => !known.includes(name));
  if (unknown) refuse(`There is no ${kind} "${unknown}". Choose from ${known.join(', ')}.`);
  return given.length > 0 ? given : known;
}

export function setFlags(settings) {
  return Object.entries(settings).flatMap(([name, value]) => ['--set', `${name}=${value}`]);
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

/** For work that writes: in a virtual machine, fresh pages of the file cache may cost ten times as much. */
export function best(values) {
  return Math.min(...values);
}

export async function seconds(work) {
  const started = performance.now();
  await work();
  return (performance.now() - started) / 1000;
}

export async function repeated(times, measure) {
  const results = [];
  for (let time = 0; time < times; time++) results.push(await measure(time));
  return results;
}

/** A process that ends its stderr with "peak" and its peak memory in KiB. */
export function timeProcess(command, args, expectedStatus = 0) {
  const started = performance.now();
  const env = { ...process.env, HF_HUB_OFFLINE: '1' };
  const { status, stdout, stderr } = spawnSync(command, args, {
    env,
    encoding: 'utf8',
    maxBuffer: 2 ** 30,
  });
  const elapsed = (performance.now() - started) / 1000;
  if (status !== expectedStatus)
    throw new Error(`${command} ${args.join(' ')} failed:\n${stderr.slice(-4000)}`);
  const peak = Number([...stderr.matchAll(/peak (\d+)/g)].at(-1)?.[1]);
  return { seconds: elapsed, megabytes: (peak * 1024) / 1e6, stdout, stderr };
}

export function timeCli(...args) {
  return timeProcess(process.execPath, ['--import', REPORT_PEAK, cliPath, ...args]);
}

export function timeRefusal(...args) {
  return timeProcess(process.execPath, ['--import', REPORT_PEAK, cliPath, ...args], 2);
}

/** Reads every input once, then writes and syncs a file, by default of the first one's size. */
export async function ioFloor(inputs, output, bytes = statSync(inputs[0]).size) {
  const buffer = Buffer.alloc(1 << 20);
  const elapsed = await seconds(() => {
    for (const path of inputs) {
      const file = openSync(path, 'r');
      while (readSync(file, buffer) > 0);
      closeSync(file);
    }
    const file = openSync(output, 'w');
    for (let left = bytes; left > 0;)
      left -= writeSync(file, buffer, 0, Math.min(left, buffer.length));
    fsyncSync(file);
    closeSync(file);
  });
  rmSync(output);
  return elapsed;
}

/** Talks to the editor's worker as the extension does. */
export async function withWorker(work) {
  const child = fork(join(root, 'dist', 'worker.js'), { serialization: 'advanced' });
  let id = 0;
  const ask = (name, argument) =>
    new Promise((resolve, reject) => {
      child.removeAllListeners('message').on('message', ({ type, value, error }) => {
        if (type === 'result') resolve(value);
        if (type === 'error') reject(new Error(JSON.stringify(error)));
      });
      child.send({ type: 'request', id: id++, name, argument });
    });
  try {
    return await work(ask);
  } finally {
    child.disconnect();
  }
}

/** The Python of an environment with these packages, made on first use. */
export function peerPython(name, packages) {
  const folder = join(root, '.cache', 'peers', name);
  const python = join(folder, process.platform === 'win32' ? 'Scripts/python.exe' : 'bin/python');
  if (!existsSync(python)) run('python3', ['-m', 'venv', folder]);
  if (spawnSync(python, ['-m', 'pip', 'show', '--quiet', packages.at(-1)]).status !== 0) {
    run(python, ['-m', 'pip', 'install', '--quiet', 'torch==2.13.0']);
    run(python, ['-m', 'pip', 'install', '--quiet', ...packages]);
  }
  return python;
}
