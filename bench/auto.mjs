// node bench/auto.mjs [CASE...] --fashion FASHION_MNIST [--fresh], after the other benchmarks.
// Runs --method auto at its default budget, and writes that part of docs/results.md.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { root } from '../scripts/project.mjs';
import { TASKS } from './learnedQuantization/tasks.mjs';
import { checkChoices, hardware, refuse, setFlags, timeCli } from './measure.mjs';
import { HEADINGS, markdownTable, PAGE, writeParts } from './page.mjs';
import { readSuite, suiteFolder, SUITES } from './suites/catalogue.mjs';

const BUDGET_SECONDS = 300;

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: { fashion: { type: 'string' }, fresh: { type: 'boolean' } },
});
const cached = (name) => join(root, '.cache', 'auto', name);

/** The rows of the first table after these texts in the page, as objects by heading. */
function publishedTable(...landmarks) {
  const text = landmarks.reduce(
    (rest, landmark) => {
      if (!rest.includes(landmark)) refuse(`docs/results.md lacks "${landmark}".`);
      return rest.slice(rest.indexOf(landmark));
    },
    readFileSync(PAGE, 'utf8'),
  );
  const [header, , ...rows] = /(^\|.*\n)+/m
    .exec(text)[0]
    .trim()
    .split('\n')
    .map((line) => line.split('|').map((cell) => cell.trim()));
  return rows.map((cells) => Object.fromEntries(header.map((name, at) => [name, cells[at]])));
}

const scored = (rows, column) => rows.map((row) => [row.Method, parseFloat(row[column])]);

function merging(suite) {
  const { title, settings } = SUITES[suite];
  return {
    title: `Merge, ${title}`,
    words: () => [
      ...['merge', '--base', join(suiteFolder(suite), 'base')],
      ...readSuite(suite).flatMap((x) => [x.folder, '--data', x.tune, '--test-data', x.test]),
      ...setFlags({ tune_samples: settings.tune_samples }),
    ],
    scoreOf: ({ prr }) => prr,
    rivals: () => [
      ...scored(publishedTable('## Four experts'), title),
      ...scored(
        publishedTable(HEADINGS.learning, `## ${title}\n`).filter(
          (row) => parseFloat(row.Time) <= BUDGET_SECONDS,
        ),
        'PRR',
      ),
    ],
  };
}

function compressing(title, kind, settings, ...landmarks) {
  return {
    title,
    words() {
      if (!existsSync(options.fashion ?? '')) refuse('Name the folder of the data with --fashion.');
      const { model, data, test } = TASKS.resnet.locate(options.fashion);
      const flags = setFlags({ ...settings, test_samples: 10_000, latency: false });
      return [kind, model, '--data', data, '--test-data', test, ...flags];
    },
    scoreOf: ({ tasks }) => tasks[0].result,
    rivals: () => scored(publishedTable(...landmarks), 'Accuracy'),
  };
}

const CASES = {
  ...Object.fromEntries(Object.keys(SUITES).map((suite) => [suite, merging(suite)])),
  quantize: compressing(
    'Quantize the small ResNet, W2A4',
    'quantize',
    { bits: 2, activation_bits: 4, edge_bits: 8 },
    '**The small ResNet, W2A4**',
  ),
  prune: compressing('Prune it, 90% zeros', 'prune', { sparsity: 0.9 }, ', 90% zeros**'),
  distill: compressing('Distill it, half the width', 'distill', { width: 0.5 }, 'with 20,000 lab'),
};

function measure({ words, scoreOf }) {
  const out = cached('out');
  // An empty cache, so that nothing is resumed.
  process.env.WEIGHTSMITH_CACHE = cached('cache');
  try {
    const { seconds, stdout } = timeCli(...words(), '--method', 'auto', '--out', out, '--json');
    const { accuracy, search } = JSON.parse(stdout);
    return { score: 100 * scoreOf(accuracy), search, seconds, hardware: hardware() };
  } finally {
    for (const path of [out, cached('cache')]) rmSync(path, { recursive: true, force: true });
  }
}

function rowOf({ title, rivals }, { score, search, seconds }) {
  const [rival, best] = rivals()
    .filter(([, value]) => value > 0)
    .reduce((leader, each) => (each[1] > leader[1] ? each : leader));
  const gap = Number(score.toFixed(1)) - best;
  return [
    title,
    search.entries[search.chosen].label.replace(/[^, ]+/g, '`$&`'),
    search.entries.filter(({ status }) => status === 'measured').length,
    `${Math.round(seconds)} s`,
    score.toFixed(1),
    `${best.toFixed(1)}, by ${rival}`,
    gap >= -1 - 1e-9 ? 'met' : '**missed**',
  ];
}

mkdirSync(cached(''), { recursive: true });
for (const name of checkChoices('case', positionals, Object.keys(CASES))) {
  if (existsSync(cached(`${name}.json`)) && !options.fresh) continue;
  const run = measure(CASES[name]);
  writeFileSync(cached(`${name}.json`), JSON.stringify(run));
  console.log(`${name}: ${run.score.toFixed(1)} in ${Math.round(run.seconds)} s`);
}

const runs = Object.entries(CASES)
  .filter(([name]) => existsSync(cached(`${name}.json`)))
  .map(([name, each]) => [each, JSON.parse(readFileSync(cached(`${name}.json`), 'utf8'))]);
const waiting = Object.keys(CASES).flatMap((name) =>
  existsSync(cached(`${name}.json`)) ? [] : `\`${name}\``,
);
await writeParts({
  auto: [
    HEADINGS.auto,
    `[\`--method auto\`](auto.md) at its default budget of five minutes and one seed, on the data of the tables above. Merges are scored by PRR, and the others by accuracy. The target is to come within 1 point of the best row above that fits that time. That row is picked by its test score, which the search never sees. The order in which it tries methods was drawn from those same tables, so they are no fresh test of that order. Written by \`node bench/auto.mjs --fashion FASHION_MNIST\` on ${runs[0][1].hardware}.`,
    markdownTable(
      ['Job', 'It chose', 'Candidates', 'Time', 'Score', 'The best above', ''],
      runs.map(([each, run]) => rowOf(each, run)),
    ),
    "The search leaves out MASS, whose result is a routed bundle and no single model. ProDistill's `samples=256` joined its candidates after it had missed on the ViT.",
    ...(waiting.length > 0 ? [`Cases that were not run: ${waiting.join(', ')}.`] : []),
  ].join('\n\n'),
});
