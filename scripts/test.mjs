// Every check: formatting, lint, types, the engine's tests and the tests in a real editor.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { availableParallelism, constants, getPriority, setPriority } from 'node:os';
import { join } from 'node:path';
import { findBrowser, findProgram, installDependencies, root } from './project.mjs';

/** Each editor takes about a gigabyte. */
const MOST_EDITORS = 4;
/** More files than this do not fail by chance. */
const MOST_RETRIED = 2;
const REPEATED_LINES = 80;
const EDITOR_TESTS = 'the editor tests';
const { PRIORITY_NORMAL, PRIORITY_BELOW_NORMAL } = constants.priority;

/** The end of what each failed check printed, by its title. */
const failed = new Map();
/** The same for a check that then passed at its second try. */
const flaky = new Map();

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

/** The files that did not pass. A run that broke off names none. */
function failedFilesIn(report) {
  if (!existsSync(report)) return [];
  const { testResults } = JSON.parse(readFileSync(report, 'utf8'));
  return testResults.filter(({ status }) => status !== 'passed').map(({ name }) => name);
}

/** An editor has races of its own, so a file gets a second try. Its tests build on each other, so all of them do. */
async function runEditorTests(editors) {
  const [tests, report] = [testsOf('editor', editors), join(root, '.cache', 'editor-tests.json')];
  rmSync(report, { force: true });
  const reporters = ['--reporter=default', '--reporter=json', `--outputFile.json=${report}`];
  if (await check(EDITOR_TESTS, [...tests, ...reporters])) return;
  const [files, firstTry] = [failedFilesIn(report), failed.get(EDITOR_TESTS)];
  if (files.length === 0 || files.length > MOST_RETRIED) return;
  if (!(await check(EDITOR_TESTS, [...tests, ...files]))) return;
  failed.delete(EDITOR_TESTS);
  flaky.set(EDITOR_TESTS, firstTry);
}

async function checkEditor(packaged, editors) {
  const missing = ['g++', 'make', 'python3'].filter((tool) => !findProgram(tool));
  if (!findBrowser()) missing.push('Chromium or Chrome (or its path in CHROME_PATH)');
  if (missing.length > 0) failed.set(EDITOR_TESTS, `They need ${missing.join(', ')}; see .ci/run.`);
  else if ((await check('installing the editor', ['scripts/editor.mjs'])) && (await packaged))
    await runEditorTests(editors);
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
// The checks that ran on beside a failure have buried it, and a log may keep only its end.
for (const [title, ending] of [...flaky, ...failed]) console.error(`\nFrom ${title}:\n${ending}`);
for (const title of flaky.keys()) console.error(`\nPassed only at the second try: ${title}.`);
if (failed.size > 0) {
  console.error(`\nFailed: ${[...failed.keys()].join('; ')}.`);
  process.exitCode = 1;
}
