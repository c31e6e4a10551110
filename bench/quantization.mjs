// node bench/quantization.mjs [NAME...] --data DATA --fashion FASHION_MNIST [--fresh], after
// `npm run build`. Quantizes real models, scores the written files beside onnxruntime's, and writes
// the second part of docs/results.md.
import { existsSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { refuse } from './measure.mjs';
import { PAGE, writeParts } from './page.mjs';
import { COMPARISONS, FLOAT } from './quantization/catalogue.mjs';
import { LOADING_TASKS, measureLoading } from './quantization/loading.mjs';
import { figure, megabytes, quantizationPage } from './quantization/page.mjs';
import { cachedRow, measureRow } from './quantization/rows.mjs';
import { TASKS, isPrepared, prepare } from './quantization/tasks.mjs';

const NAMES = [...Object.keys(COMPARISONS), 'loading'];

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: { data: { type: 'string' }, fashion: { type: 'string' }, fresh: { type: 'boolean' } },
});

const tasksOf = (name) =>
  name === 'loading' ? LOADING_TASKS : Object.keys(COMPARISONS[name].tables);

async function compare(name) {
  for (const [task, rows] of Object.entries(COMPARISONS[name].tables)) {
    for (const row of [FLOAT, ...rows]) {
      const isStale = options.fresh && row.make.method;
      const result = (isStale ? undefined : cachedRow(task, row)) ?? (await measureRow(task, row));
      console.log(
        `${name}, ${task}, ${row.title}: ${figure(task, result)}, ${megabytes(result)} MB`,
      );
    }
  }
}

const chosen = positionals.length > 0 ? positionals : NAMES;
for (const name of chosen) {
  if (!NAMES.includes(name))
    refuse(`There is no comparison "${name}". Choose from ${NAMES.join(', ')}.`);
  for (const task of tasksOf(name)) {
    const { title, needs } = TASKS[task];
    if (!isPrepared(task) && !existsSync(options[needs] ?? ''))
      refuse(`"${title}" needs its data. Name the folder with --${needs}.`);
  }
}
for (const name of chosen) {
  for (const task of tasksOf(name)) prepare(task, options);
  if (name === 'loading') await measureLoading(options.fresh);
  else await compare(name);
  await writeParts({ quantization: quantizationPage() });
}
console.log(`Wrote ${PAGE}.`);
