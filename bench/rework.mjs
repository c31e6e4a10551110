// node bench/rework.mjs [NAME...] --data DATA --fashion FASHION_MNIST [--seed N]... [--only timed|untimed]
// Prunes, distills and adapts, and writes that part of docs/results.md.
import { existsSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { checkChoices, refuse } from './measure.mjs';
import { writeParts } from './page.mjs';
import { COMPARISONS } from './rework/catalogue.mjs';
import { EXPERIMENTS, reworkPage, titleOf } from './rework/page.mjs';
import { keep, keyOf, measureRow, measureSpeed, recalled, SEEDS, TASKS } from './rework/rows.mjs';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    data: { type: 'string' },
    fashion: { type: 'string' },
    seed: { type: 'string', multiple: true, default: [] },
    only: { type: 'string', multiple: true, default: [] },
    method: { type: 'string', multiple: true, default: [] },
  },
});
const names = checkChoices('comparison', positionals, [
  ...Object.keys(COMPARISONS),
  ...EXPERIMENTS.map(({ id }) => id),
]);
const seeds = checkChoices('seed', options.seed, SEEDS.map(String)).map(Number);
const kinds = checkChoices('kind of row', options.only, ['timed', 'untimed']);

function folderOf(needs) {
  if (needs && !existsSync(options[needs] ?? ''))
    refuse(`Name the folder of the data with --${needs}.`);
  return options[needs];
}

for (const seed of seeds) {
  for (const table of names.flatMap((name) => COMPARISONS[name]?.tables ?? [])) {
    for (const row of table.rows.filter(({ seeds: count = SEEDS.length }) => seed < count)) {
      const [key, isTimed] = [keyOf(table, row, seed), Boolean(row.timed) && seed === 0];
      const isWanted = options.method.length === 0 || options.method.includes(row.method);
      if (!isWanted || recalled(key) || !kinds.includes(isTimed ? 'timed' : 'untimed')) continue;
      const { locate, needs } = TASKS[table.task];
      const found = measureRow(locate(folderOf(needs)), table, row, seed, isTimed);
      keep(key, found);
      console.log(
        `${table.title}, ${titleOf(row)}, seed ${seed}: ${found.original} → ${found.result}`,
        ...found.warnings,
      );
    }
  }
  for (const { id, measure } of EXPERIMENTS.filter((each) => names.includes(each.id)))
    if (kinds.includes('untimed') && !recalled([id, seed]))
      keep([id, seed], measure({ fashion: folderOf('fashion'), seed, threads: 1 }));
}
for (const table of names.flatMap((name) => COMPARISONS[name]?.tables ?? []))
  for (const row of table.rows.filter(({ raced }) => raced && kinds.includes('timed'))) {
    const [key, { locate, needs }] = [keyOf(table, row, 'speed'), TASKS[table.task]];
    if (!recalled(key)) keep(key, measureSpeed(locate(folderOf(needs)), table, row));
  }
const page = reworkPage();
if (page) await writeParts({ rework: page });
else console.log('Some rows are still missing, so the page is as it was.');
