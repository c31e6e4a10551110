// Every check: formatting, lint, types, the engine's tests and the tests in a real editor.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism, constants, getPriority, setPriority } from 'node:os';
import { findBrowser, findProgram, installDependencies, root } from './project.mjs';

/** Each editor takes about a gigabyte. */
const MOST_EDITORS = 4;
const REPEATED_LINES = 80;
const { PRIORITY_NORMAL, PRIORITY_BELOW_NORMAL } = constants.priority;

/** The end of what each failed check printed, by its title. */
const failed = new Map();

/** Runs a script to its end, and returns whether it passed. */
async function check(title, args, priority = PRIORITY_NORMAL) {
  const child = spawn(process.execPath, args, { cwd: root, stdio: ['ignore', 'pipe', 'pipe'] });
  let output = '';
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => {
      output += text;
      process[name].write(text);
    });
  // Only root may raise one.
  if (priority > Math.max(PRIORITY_NORMAL, getPriority())) setPriority(child.pid, priority);
  const [code] = await once(child, 'close');
  if (code !== 0) failed.set(title, output.trimEnd().split('\n').slice(-REPEATED_LINES).join('\n'));
  return code === 0;
}

const testsOf = (project, workers) => [
  'node_modules/vitest/vitest.mjs',
  'run',
  `--project=${project}`,
  `--maxWorkers=${workers}`,
  // The pool can end an idle spare twice over, which fails the run.
  `--minWorkers=${workers}`,
];

async function checkEditor(packaged, editors) {
  const missing = ['g++', 'make', 'python3'].filter((tool) => !findProgram(tool));
  if (!findBrowser()) missing.push('Chromium or Chrome (or its path in CHROME_PATH)');
  if (missing.length > 0)
    failed.set('the editor tests', `They need ${missing.join(', ')}; see .ci/run.`);
  else if ((await check('installing the editor', ['scripts/editor.mjs'])) && (await packaged))
    await check('the editor tests', testsOf('editor', editors));
}

/** An editor often waits. These run beside it, in the time that it leaves. */
async function checkTheRest(packaged, workers) {
  if (!(await packaged)) return;
  const checks = {
    Prettier: ['node_modules/prettier/bin/prettier.cjs', '--check', '.'],
    "the engine's types": ['node_modules/typescript/bin/tsc', '-p', '.'],
    "the panels' types": ['node_modules/typescript/bin/tsc', '-p', 'webview'],
    ESLint: ['node_modules/eslint/bin/eslint.js', '.'],
    'docs/methods.md': ['scripts/docs.mjs', '--check'],
    "the engine's tests": testsOf('engine', workers),
  };
  for (const [title, args] of Object.entries(checks))
    await check(title, args, PRIORITY_BELOW_NORMAL);
}

installDependencies();
const cores = availableParallelism();
const packaged = check('packaging', ['scripts/package.mjs']);
await Promise.all([
  checkEditor(packaged, Math.min(Math.ceil(cores / 2), MOST_EDITORS)),
  checkTheRest(packaged, cores),
]);
if (failed.size > 0) {
  // The checks that ran on beside a failure have buried it, and a log may keep only its end.
  for (const [title, ending] of failed) console.error(`\nFrom ${title}:\n${ending}`);
  console.error(`\nFailed: ${[...failed.keys()].join('; ')}.`);
  process.exitCode = 1;
}
