// node bench/results.mjs [SUITE...] [--fresh], after `npm run build` and the scripts in bench/suites.
// Merges each suite's experts with every method, and writes the first part of docs/results.md.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { hardware, refuse, setFlags, timeCli } from './measure.mjs';
import { PAGE, writeParts } from './page.mjs';
import { METHODS, SUITES, readSuite, suiteFolder } from './suites/catalogue.mjs';
import { resultsPage } from './suites/page.mjs';

// Rows live inside their suite, so building a suite again discards them.
const rowsFolder = (suite) => join(suiteFolder(suite), 'results');
const rowPath = (suite, method) => join(rowsFolder(suite), `${method}.json`);

function measure(suite, method) {
  const experts = readSuite(suite);
  const { settings } = SUITES[suite];
  const out = join(suiteFolder(suite), 'merged');
  const { stdout } = timeCli(
    ...['merge', '--method', method, '--base', join(suiteFolder(suite), 'base')],
    ...experts.map(({ folder }) => folder),
    ...experts.flatMap(({ tune, test }) => ['--data', tune, '--test-data', test]),
    ...setFlags(settings),
    ...['--out', out, '--force', '--json'],
  );
  rmSync(out, { recursive: true });
  const { parameters, tuning, accuracy } = JSON.parse(stdout);
  if (accuracy?.tasks.length !== experts.length)
    throw new Error(`The report of ${method} on ${suite} lacks the accuracy of some task.`);
  return {
    method,
    settings,
    tuned: Object.fromEntries((tuning?.tuned ?? []).map((name) => [name, parameters[name]])),
    accuracy,
    hardware: hardware(),
  };
}

function cachedRow(suite, method) {
  const path = rowPath(suite, method);
  if (!existsSync(path)) return undefined;
  const row = JSON.parse(readFileSync(path, 'utf8'));
  return JSON.stringify(row.settings) === JSON.stringify(SUITES[suite].settings) ? row : undefined;
}

function runSuite(suite) {
  for (const method of Object.keys(METHODS)) {
    const row = cachedRow(suite, method) ?? measure(suite, method);
    mkdirSync(dirname(rowPath(suite, method)), { recursive: true });
    writeFileSync(rowPath(suite, method), JSON.stringify(row));
    console.log(
      `${suite}, ${method}: PRR ${(100 * row.accuracy.prr).toFixed(1)} ${JSON.stringify(row.tuned)}`,
    );
  }
}

/** The page has every suite whose rows are all there, from this run or an earlier one. */
async function writePage() {
  const finished = Object.keys(SUITES)
    .map((suite) => ({ suite, rows: Object.keys(METHODS).map((id) => cachedRow(suite, id)) }))
    .filter(({ rows }) => rows.every(Boolean));
  await writeParts({ merging: resultsPage(finished) });
  console.log(`Wrote ${PAGE} with ${finished.map(({ suite }) => suite).join(', ')}.`);
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { fresh: { type: 'boolean' } },
});
const chosen = positionals.length > 0 ? positionals : Object.keys(SUITES);
for (const suite of chosen) {
  if (!Object.hasOwn(SUITES, suite))
    refuse(`There is no suite "${suite}". Choose from ${Object.keys(SUITES).join(', ')}.`);
  if (!readSuite(suite)) refuse(`The suite ${suite} is not built. Run: ${SUITES[suite].command}`);
}
for (const suite of chosen) {
  if (values.fresh) rmSync(rowsFolder(suite), { recursive: true, force: true });
  runSuite(suite);
  await writePage();
}
