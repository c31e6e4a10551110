// The part of docs/results.md on pruning, distilling and adapting.
import { HEADINGS, markdownTable, meanAndDeviation, meanOf } from '../page.mjs';
import { COMPARISONS, LOSSES } from './catalogue.mjs';
import { EXPERIMENT as GRADIENT_TRANSFORMER } from './gradTransformer.mjs';
import { keyOf, recalled, SEEDS, TASKS } from './rows.mjs';
import { EXPERIMENT as VAEM } from './vaem.mjs';

export const EXPERIMENTS = [GRADIENT_TRANSFORMER, VAEM];

export const titleOf = ({ method, settings }) =>
  [method, ...Object.entries(settings).map((each) => each.join('='))]
    .map((text) => `\`${text}\``)
    .join(', ');

const runsOf = (table, row) =>
  SEEDS.slice(0, row.seeds).map((seed) => recalled(keyOf(table, row, seed)));
const allRows = () =>
  Object.values(COMPARISONS).flatMap(({ tables }) =>
    tables.flatMap((table) => table.rows.map((row) => ({ table, row, runs: runsOf(table, row) }))),
  );

const changeOf = (runs) => 100 * meanOf(runs.map(({ result, original }) => result - original));
const signed = (value) => `${value < 0 ? '−' : '+'}${Math.abs(value).toFixed(1)}`;
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const size = (bytes) =>
  bytes < 1e6 ? `${Math.round(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
const speedOf = ({ table, row }) => recalled(keyOf(table, row, 'speed'));
const computeOf = (runs) =>
  meanOf(runs.map(({ before, after }) => after.multiplyAdds / before.multiplyAdds));

function tableOf(table) {
  const rows = table.rows.map((row) => ({ row, runs: runsOf(table, row) }));
  const [{ original, before, after }] = rows[0].runs;
  const mean = (runs, key) => meanOf(runs.map((run) => run.after[key]));
  const columns = [
    [
      'Accuracy',
      (runs) =>
        meanAndDeviation(
          runs.map(({ result }) => 100 * result),
          1,
        ),
    ],
    [`Against the original, ${(100 * original).toFixed(1)}`, (runs) => signed(changeOf(runs))],
    after.sparsity > 0.02 && ['Zeros', (runs) => percent(mean(runs, 'sparsity'))],
    after.sparsity > 0.02 && [
      `With gzip, from ${size(before.compressedBytes)}`,
      (runs) => size(mean(runs, 'compressedBytes')),
    ],
    after.multiplyAdds && ['Multiply-adds', (runs) => percent(computeOf(runs))],
    after.multiplyAdds && [`Size, from ${size(before.bytes)}`, (runs) => size(mean(runs, 'bytes'))],
    rows.some(({ row }) => row.raced) && [
      'Speed',
      (_, row) => (row.raced ? `${speedOf({ table, row }).toFixed(2)}×` : ''),
    ],
  ].filter(Boolean);
  return [
    `**${TASKS[table.task].title}, ${table.title}**`,
    markdownTable(
      ['Method', ...columns.map(([heading]) => heading)],
      rows.map(({ row, runs }) => [titleOf(row), ...columns.map(([, cell]) => cell(runs, row))]),
    ),
  ];
}

function targets(timed) {
  const main = (method) => timed.find(({ row }) => row.method === method).runs;
  const most = (key) => Math.max(...timed.map(({ runs }) => runs[0][key]));
  const [dcil, aps] = [main('dcil'), main('aps')];
  const speed = speedOf(timed.find(({ row }) => row.method === 'aps'));
  const free = ['mad', 'retain_acquire'].map((method) => changeOf(main(method)));
  const rows = [
    ['90% zeros by `dcil` lose at most 2 points', signed(changeOf(dcil)), changeOf(dcil) >= -2],
    [
      'Half the multiply-adds, by `aps`, lose at most 2 points and run 1.4 times as fast',
      `${signed(changeOf(aps))}, and ${speed.toFixed(2)} times`,
      changeOf(aps) >= -2 && speed >= 1.4 && computeOf(aps) <= 0.5,
    ],
    [
      'A student without data loses at most 5 points',
      `${signed(free[0])} by \`mad\`, ${signed(free[1])} by \`retain_acquire\``,
      Math.max(...free) >= -5,
    ],
    [
      'Each quick preset takes under 10 minutes and 4 GB',
      `At most ${Math.round(most('seconds'))} s and ${(most('megabytes') / 1e3).toFixed(1)} GB`,
      most('seconds') < 600 && most('megabytes') < 4000,
    ],
  ];
  return markdownTable(
    ['Target, on the small ResNet', 'Measured', ''],
    rows.map(([target, measured, isMet]) => [target, measured, isMet ? 'met' : '**missed**']),
  );
}

/** Undefined while any run is missing. */
export function reworkPage() {
  const experiments = EXPERIMENTS.map((each) => ({
    ...each,
    runs: SEEDS.map((seed) => recalled([each.id, seed])),
  }));
  if (![...allRows(), ...experiments].every(({ runs }) => runs.every(Boolean))) return undefined;
  if (allRows().some((each) => each.row.raced && !speedOf(each))) return undefined;
  const timed = allRows().filter(({ runs }) => runs[0].forecast);
  return [
    HEADINGS.rework,
    '[These methods](pruning.md) at their quick presets, unless a row says otherwise, scored on the written file. A figure with ± is the mean and the standard deviation of three seeds. The models and their data are [those of the learned quantizations](#quantization-that-learns), and defaults were tuned on training images alone. The small ResNet was trained briefly, so methods that train it further can end above it; compare those with each other.',
    targets(timed),
    `Where they lose:\n\n${LOSSES.map((text) => `- ${text}`).join('\n')}`,
    ...Object.values(COMPARISONS).flatMap(({ title, text, tables }) => [
      `## ${title}`,
      text,
      ...tables.flatMap(tableOf),
    ]),
    ...experiments.flatMap(({ title, render, runs }) => [`## ${title}`, render(runs)]),
    '## Time of the quick presets',
    `Whole runs at the first seed, with scoring, on ${timed[0].runs[0].hardware}.`,
    markdownTable(
      ['Method', 'Case', 'Time', 'Its estimate', 'Memory'],
      timed.map(({ table, row, runs: [{ seconds, forecast, megabytes }] }) => [
        titleOf(row),
        table.title,
        `${Math.round(seconds)} s`,
        forecast,
        `${Math.round(megabytes)} MB`,
      ]),
    ),
    '```sh\nnode bench/rework.mjs --data DATA --fashion FASHION_MNIST\n```',
    `It needs the suites. It takes the names of comparisons (${[...Object.keys(COMPARISONS), ...EXPERIMENTS.map(({ id }) => id)].map((id) => `\`${id}\``).join(', ')}), \`--method ID\`, \`--seed N\`, and \`--only timed\` or \`--only untimed\`, and keeps finished rows in \`.cache/rework\`.\n`,
  ]
    .filter(Boolean)
    .join('\n\n');
}
