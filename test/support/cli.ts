import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect } from 'vitest';
import { root } from './scratch';

export function startCli(args, cwd = root, { env = {} } = {}) {
  const child = spawn(process.execPath, [join(root, 'dist', 'cli.js'), ...args], {
    cwd,
    env: { ...process.env, ...env },
  });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr'])
    child[stream].setEncoding('utf8').on('data', (text) => (output[stream] += text));
  return { child, ended: once(child, 'close').then(([code]) => ({ code, ...output })) };
}

export function cli(...args) {
  return startCli(args).ended;
}

export async function cliJson(...args) {
  const { code, stdout, stderr } = await cli(...args, '--json');
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

/** The message of a command that has to fail as bad input. */
export async function cliRefusal(...args) {
  const { code, stdout, stderr } = await cli(...args);
  expect({ code, stdout }, stderr).toEqual({ code: 2, stdout: '' });
  expect(stderr).not.toMatch(/^\s+at /m);
  return stderr;
}
