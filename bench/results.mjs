// node bench/results.mjs [SUITE...] [--method ID]... [--fresh] [--threads N],
// after `npm run build` and the scripts in bench/suites.
// Merges each suite's experts with every method, and writes the first part of docs/results.md.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { checkChoices, refuse } from './measure.mjs';
import { PAGE, writeParts } from './page.mjs';
import { ROWS, SUITES, readSuite, suiteFolder } from './suites/catalogue.mjs';
import { resultsPage } from './suites/page.mjs';
import { measureRow } from './suites/rows.mjs';

// Rows live inside their suite, so building a suite again discards them.
const rowPath = (suite, { id }) => join(suiteFolder(suite), 'results', `${id}.json`);

function cachedRow(suite, row) {
  const path = rowPath(suite, row);
  if (!existsSync(path)) return undefined;
  const found = JSON.parse(readFileSync(path, 'utf8'));
  const isCurrent = JSON.stringify(found.settings) === JSON.stringify(SUITES[suite].settings);
  return isCurrent ? { ...row, ...found } : undefined;
}

function runRow(suite, row, { fresh, threads }) {
  const path = rowPath(suite, row);
  if (fresh) rmSync(path, { force: true });
  if (!cachedRow(suite, row)) {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, JSON.stringify(measureRow(suite, row, threads)));
  }
  const { accuracy, tuned } = cachedRow(suite, row);
  console.log(
    `${suite}, ${row.id}: PRR ${(100 * accuracy.prr).toFixed(1)} ${JSON.stringify(tuned)}`,
  );
}

/** The page has every suite whose rows are all there, from this run or an earlier one. */
async function writePage() {
  const finished = Object.keys(SUITES)
    .map((suite) => ({ suite, rows: ROWS.map((row) => cachedRow(suite, row)) }))
    .filter(({ rows }) => rows.every(Boolean));
  if (finished.length === 0) return;
  await writeParts({ merging: resultsPage(finished) });
  console.log(`Wrote ${PAGE} with ${finished.map(({ suite }) => suite).join(', ')}.`);
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    method: { type: 'string', multiple: true, default: [] },
    fresh: { type: 'boolean' },
    threads: { type: 'string' },
  },
});
const suites = checkChoices('suite', positionals, Object.keys(SUITES));
const methods = checkChoices('method', values.method, [...new Set(ROWS.map((row) => row.method))]);
for (const suite of suites)
  if (!readSuite(suite)) refuse(`The suite ${suite} is not built. Run: ${SUITES[suite].command}`);
for (const suite of suites)
  for (const row of ROWS.filter(({ method }) => methods.includes(method)))
    runRow(suite, row, values);
await writePage();
