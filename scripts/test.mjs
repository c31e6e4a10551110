// Every check: formatting, lint, types, the engine's tests and the tests in a real editor.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { findBrowser, findProgram, installDependencies, root } from './project.mjs';

/** Each editor takes about a gigabyte. */
const MOST_EDITORS = 4;

/** Runs scripts in order, up to the first that fails. */
async function passes(...scripts) {
  for (const args of scripts) {
    const child = spawn(process.execPath, args, { cwd: root, stdio: 'inherit' });
    const [code] = await once(child, 'close');
    if (code !== 0) return false;
  }
  return true;
}

const allPass = async (...running) => !(await Promise.all(running)).includes(false);

const testsOf = (project, workers) => [
  'node_modules/vitest/vitest.mjs',
  'run',
  `--project=${project}`,
  `--maxWorkers=${workers}`,
];

// Vitest would leave a core idle, which on two cores is half of them.
const cores = availableParallelism();

async function checkEngine() {
  const sound = await allPass(
    passes(['node_modules/eslint/bin/eslint.js', '.']),
    passes(
      ['node_modules/prettier/bin/prettier.cjs', '--check', '.'],
      ...['.', 'webview'].map((project) => ['node_modules/typescript/bin/tsc', '-p', project]),
      ['scripts/package.mjs'],
      ['scripts/docs.mjs', '--check'],
    ),
  );
  return sound && passes(testsOf('engine', cores));
}

const missing = ['g++', 'make', 'python3'].filter((tool) => !findProgram(tool));
if (!findBrowser()) missing.push('Chromium or Chrome (or its path in CHROME_PATH)');

installDependencies();
// The editor's first install is mostly downloads, and only the last step needs it.
if (!(await allPass(checkEngine(), missing.length > 0 || passes(['scripts/editor.mjs']))))
  process.exit(1);

if (missing.length > 0) {
  console.error(
    `The editor tests cannot run without ${missing.join(', ')}. On Debian, .ci/run installs them.`,
  );
  process.exit(1);
}
if (!(await passes(testsOf('editor', Math.min(cores, MOST_EDITORS))))) process.exit(1);
