// Runs before each test file. Files share a process, so this undoes what one could leave for the next.
import { readFileSync } from 'node:fs';
import { afterAll, expect, vi } from 'vitest';
import { scratch } from './scratch';

const environment = { ...process.env };
process.env.WEIGHTSMITH_CACHE = scratch();

// A mock reaches only modules that are loaded after it, and stays in them.
const mocksModules = /\bvi\.(doMock|resetModules)\(/.test(
  readFileSync(expect.getState().testPath, 'utf8'),
);
if (mocksModules) vi.resetModules();

afterAll(() => {
  if (mocksModules) vi.resetModules();
  vi.useRealTimers();
  vi.unstubAllEnvs();
  vi.unstubAllGlobals();
  for (const name of Object.keys(process.env)) if (!(name in environment)) delete process.env[name];
  Object.assign(process.env, environment);
});
