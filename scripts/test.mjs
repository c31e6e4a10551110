// Every check: formatting, lint, types, the engine's tests and the tests in a real editor.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { findBrowser, findProgram, installDependencies, root, runNode } from './project.mjs';

/** Runs lists of scripts side by side, each list in order, and ends this process if any script fails. */
async function sideBySide(...lists) {
  const passes = async (list) => {
    for (const args of list) {
      const [code] = await once(
        spawn(process.execPath, args, { cwd: root, stdio: 'inherit' }),
        'close',
      );
      if (code !== 0) return false;
    }
    return true;
  };
  if ((await Promise.all(lists.map(passes))).includes(false)) process.exit(1);
}

function runTests(project, workers) {
  runNode('node_modules/vitest/vitest.mjs', [
    'run',
    '--project',
    project,
    `--maxWorkers=${workers}`,
  ]);
}

const missing = ['g++', 'make', 'python3'].filter((tool) => !findProgram(tool));
if (!findBrowser()) missing.push('Chromium or Chrome (or its path in CHROME_PATH)');

installDependencies();
await sideBySide(
  [['node_modules/eslint/bin/eslint.js', '.']],
  [
    ['node_modules/prettier/bin/prettier.cjs', '--check', '.'],
    ...['.', 'webview'].map((project) => ['node_modules/typescript/bin/tsc', '-p', project]),
  ],
  missing.length === 0 ? [['scripts/editor.mjs']] : [],
);
runNode('scripts/package.mjs');
runNode('scripts/docs.mjs', ['--check']);
// Vitest would leave a core idle, which on two cores is half of them.
runTests('engine', availableParallelism());

if (missing.length > 0) {
  console.error(
    `The editor tests cannot run without ${missing.join(', ')}. On Debian, .ci/run installs them.`,
  );
  process.exit(1);
}
// One editor keeps two cores busy.
runTests('editor', 1);
