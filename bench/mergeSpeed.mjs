// node bench/mergeSpeed.mjs [METHOD...] [--size full|tenth] [--runs N] [--no-peers] [--resume],
// after `npm run build`. Times each merge method beside mergekit, and exits with 1 on a missed target.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { checkChoices, hardware, refuse } from './measure.mjs';
import { adapters, CACHE, family } from './models.mjs';
import { markdownTable } from './page.mjs';
import { memory, time, timeMergekit, times, timeWithFloor, writeRecipe } from './speed.mjs';

const MOST_MEGABYTES = 400;
const ADAPTER_RANK = 16;

const WEIGHTED = { weight: 1 };
const SPARSE = { parameters: { weight: 1, density: 0.5 }, speedUp: 15 };
const OURS_ALONE = { alone: true };

/** Unless a method says otherwise, it merges a base and three experts. */
const METHODS = {
  linear: { parameters: WEIGHTED, base: false, overFloor: 2 },
  slerp: { parameters: { t: 0.5 }, experts: 1, overFloor: 2 },
  task_arithmetic: { parameters: WEIGHTED, overFloor: 2 },
  ties: SPARSE,
  dare_ties: SPARSE,
  dare_linear: SPARSE,
  della: SPARSE,
  della_linear: SPARSE,
  breadcrumbs: SPARSE,
  breadcrumbs_ties: SPARSE,
  nuslerp: { parameters: WEIGHTED, experts: 2 },
  multislerp: { parameters: WEIGHTED },
  karcher: { base: false },
  model_stock: {},
  nearswap: { parameters: { t: 0.001 }, experts: 1 },
  arcee_fusion: { experts: 1 },
  sce: { parameters: { select_topk: 0.5 } },
  ram: {},
  ramplus_tl: {},
  passthrough: { base: false, experts: 1 },
  lora: { ...OURS_ALONE, method: 'ties', parameters: SPARSE.parameters, adapted: true },
  namex: OURS_ALONE,
  ace: { ...OURS_ALONE, once: true },
  tsv: { ...OURS_ALONE, once: true },
};

async function measure(name, { size, runs, 'no-peers': noPeers }) {
  const { method = name, base: hasBase = true, experts = 3, parameters, ...how } = METHODS[name];
  const files = family(size);
  const base = hasBase ? files.base : undefined;
  const models = (how.adapted ? adapters(size, ADAPTER_RANK) : files.experts).slice(0, experts);
  const inputs = base ? [base, ...models] : models;
  const recipe = writeRecipe(method, { base, models, parameters });
  return {
    name,
    inputs: how.adapted ? `1 + ${models.length} adapters` : inputs.length,
    ours: await timeWithFloor(inputs, ['run', recipe], how.once ? 1 : Number(runs)),
    mergekit: how.alone || noPeers ? undefined : timeMergekit(recipe),
    hardware: hardware(),
  };
}

/** Pairs of a target and whether it is met. */
function targetsOf({ name, ours, mergekit }) {
  const { speedUp, overFloor, alone } = METHODS[name];
  return [
    mergekit && [
      speedUp ? `${speedUp}× as fast` : 'faster',
      mergekit.seconds > (speedUp ?? 1) * ours.seconds,
    ],
    overFloor && [`within ${overFloor}× the floor`, ours.seconds <= overFloor * ours.floor],
    !alone && [`under ${MOST_MEGABYTES} MB`, ours.megabytes < MOST_MEGABYTES],
  ].filter(Boolean);
}

function cellsOf(row) {
  const { name, inputs, ours, mergekit } = row;
  const both = (format) => `${format(mergekit.seconds)} (${format(mergekit.merging)})`;
  return [
    name === 'lora' ? `\`ties\` of rank-${ADAPTER_RANK} LoRAs` : `\`${name}\``,
    inputs,
    time(ours.seconds),
    `${times(ours.seconds / ours.floor)} ${time(ours.floor)}`,
    memory(ours.megabytes),
    ...(mergekit
      ? [both(time), memory(mergekit.megabytes), both((seconds) => times(seconds / ours.seconds))]
      : ['', '', '']),
    targetsOf(row)
      .map(([target, met]) => (met ? target : `${target}: **missed**`))
      .join('; '),
  ];
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    size: { type: 'string', default: 'full' },
    runs: { type: 'string', default: '3' },
    'no-peers': { type: 'boolean' },
    resume: { type: 'boolean' },
  },
});
const chosen = checkChoices('method', positionals, Object.keys(METHODS));
checkChoices('size', [values.size], ['full', 'tenth']);
if (!/^[1-9]\d*$/.test(values.runs)) refuse('--runs takes a whole number, at least 1.');

const rows = [];
for (const name of chosen) {
  const path = join(CACHE, 'speed', values.size, `${name}.json`);
  if (!values.resume || !existsSync(path)) {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, JSON.stringify(await measure(name, values)));
  }
  rows.push(JSON.parse(readFileSync(path, 'utf8')));
  console.error(cellsOf(rows.at(-1)).join(' | '));
}

const HEADER = ['Method', 'Models', 'Time', 'Against the I/O floor', 'Memory'];
const PEER_HEADER = ["mergekit's time", 'Its memory', 'Speed-up', 'Targets'];
console.log(`${[...new Set(rows.map((row) => row.hardware))].join('; ')}

${markdownTable([...HEADER, ...PEER_HEADER], rows.map(cellsOf))}

Both tools run the same recipe as whole processes, on all cores, with the inputs in the page cache. Ours and the floor are the best of ${values.runs} runs (one for ace and tsv), and include syncing the output to disk. mergekit runs once and does not sync. In brackets is its time without Python's start-up and imports, against our whole process.`);
if (rows.flatMap(targetsOf).some(([, met]) => !met)) process.exitCode = 1;
