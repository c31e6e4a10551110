// node bench/learnedQuantization.mjs [NAME...] --data DATA --fashion FASHION_MNIST [--task NAME]...
// [--only timed|untimed] [--fresh]. Runs the quantizations that learn, and writes their part of docs/results.md.
import { existsSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { COMPARISONS, STEPS } from './learnedQuantization/catalogue.mjs';
import { headingOf, learnedQuantizationPage, titleOf } from './learnedQuantization/page.mjs';
import { keep, keyOf, measureRow, measureStep, recalled } from './learnedQuantization/rows.mjs';
import { TASKS } from './learnedQuantization/tasks.mjs';
import { checkChoices, refuse } from './measure.mjs';
import { writeParts } from './page.mjs';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    data: { type: 'string' },
    fashion: { type: 'string' },
    task: { type: 'string', multiple: true, default: [] },
    only: { type: 'string', multiple: true, default: [] },
    fresh: { type: 'boolean' },
  },
});
const names = checkChoices('comparison', positionals, Object.keys(COMPARISONS));
const tasks = checkChoices('task', options.task, Object.keys(TASKS));
const kinds = checkChoices('kind of row', options.only, ['timed', 'untimed']);

function locate(task) {
  const { title, needs, locate: find } = TASKS[task];
  if (!existsSync(options[needs] ?? ''))
    refuse(`"${title}" needs its data. Name the folder with --${needs}.`);
  return find(options[needs]);
}

const isDue = (task, key, timed) =>
  tasks.includes(task) &&
  kinds.includes(timed ? 'timed' : 'untimed') &&
  (options.fresh || !recalled(key));

for (const table of names.flatMap((name) => COMPARISONS[name].tables)) {
  for (const row of table.rows) {
    if (!isDue(table.task, keyOf(table, row), row.timed)) continue;
    const found = measureRow(locate(table.task), table, row);
    keep(keyOf(table, row), found);
    const { expert, result, seconds, forecast = '', exportGap = 0, warnings } = found;
    console.log(
      `${headingOf(table)}, ${titleOf(row)}: ${expert.toFixed(3)} → ${result.toFixed(3)} in ${Math.round(seconds)} s ${forecast}, gap ${exportGap.toFixed(3)}`,
      ...warnings,
    );
  }
}
for (const step of positionals.length === 0 ? STEPS : []) {
  if (!isDue(step.task, step, true)) continue;
  keep(step, measureStep(locate(step.task), step));
  console.log(step.title, recalled(step));
}
await writeParts({ learnedQuantization: learnedQuantizationPage() });
