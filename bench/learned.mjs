// node bench/learned.mjs [SUITE...] [--row ID]... [--seeds N] [--fresh], after bench/results.mjs.
// Runs the merges that learn on each suite, and writes their part of docs/results.md.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { checkChoices, hardware, refuse, setFlags, timeCli } from './measure.mjs';
import { writeParts } from './page.mjs';
import { LEARNED, readSuite, suiteFolder, SUITES } from './suites/catalogue.mjs';
import { learnedPage } from './suites/learnedPage.mjs';

const MOST_SEEDS = 3;
/** A run that takes longer has one seed. */
const REPEATED_BELOW_SECONDS = 120;

const pathOf = (suite, ...parts) => join(suiteFolder(suite), ...parts);
const runPath = (suite, { id }, seed) => pathOf(suite, 'learned', `${id}-${seed}.json`);
const readIfThere = (path) =>
  existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : undefined;
const applies = (suite, { suites }) => suites?.includes(suite) ?? true;

function measure(suite, { method, settings }, seed) {
  const experts = readSuite(suite);
  const out = pathOf(suite, 'merged-learned');
  // An empty cache, so that nothing is resumed.
  process.env.WEIGHTSMITH_CACHE = pathOf(suite, 'merged-cache');
  try {
    const { seconds, megabytes, stdout, stderr } = timeCli(
      ...['merge', '--method', method, '--base', pathOf(suite, 'base')],
      ...experts.flatMap(({ folder, tune, test }) => [folder, '--data', tune, '--test-data', test]),
      ...setFlags({ tune_samples: SUITES[suite].settings.tune_samples, ...settings }),
      ...['--seed', String(seed), '--out', out, '--force', '--json'],
    );
    const { accuracy, parameters, warnings } = JSON.parse(stdout);
    const [, forecast] = /takes (roughly .*?) on two/.exec(stderr) ?? [];
    return { seconds, forecast, megabytes, accuracy, parameters, warnings, hardware: hardware() };
  } finally {
    for (const path of [out, process.env.WEIGHTSMITH_CACHE])
      rmSync(path, { recursive: true, force: true });
  }
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    row: { type: 'string', multiple: true, default: [] },
    seeds: { type: 'string', default: String(MOST_SEEDS) },
    fresh: { type: 'boolean' },
  },
});
const suites = checkChoices('suite', positionals, Object.keys(SUITES));
const ids = checkChoices(
  'row',
  values.row,
  LEARNED.map(({ id }) => id),
);
for (const suite of suites)
  if (!existsSync(pathOf(suite, 'results', 'ties.json')))
    refuse(`Run this first: node bench/results.mjs ${suite}`);

for (let seed = 0; seed < Number(values.seeds); seed++) {
  for (const suite of suites) {
    for (const row of LEARNED.filter((each) => ids.includes(each.id) && applies(suite, each))) {
      const path = runPath(suite, row, seed);
      const isRepeated =
        !row.drawsNothing && readIfThere(runPath(suite, row, 0))?.seconds < REPEATED_BELOW_SECONDS;
      if ((seed > 0 && !isRepeated) || (existsSync(path) && !values.fresh)) continue;
      const run = measure(suite, row, seed);
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, JSON.stringify(run));
      console.log(
        `${suite}, ${row.id}, seed ${seed}: PRR ${(100 * run.accuracy.prr).toFixed(1)} in ${Math.round(run.seconds)} s (${run.forecast})`,
      );
    }
  }
}

const measured = Object.keys(SUITES).flatMap((suite) => {
  const baselines = ['task_arithmetic', 'ties'].map((id) =>
    readIfThere(pathOf(suite, 'results', `${id}.json`)),
  );
  const runs = LEARNED.map((row) =>
    Array.from(
      { length: MOST_SEEDS },
      (_, seed) => readIfThere(runPath(suite, row, seed)) ?? [],
    ).flat(),
  );
  return baselines.every(Boolean) && runs.flat().length > 0 ? { suite, baselines, runs } : [];
});
await writeParts({ learning: learnedPage(measured) });
