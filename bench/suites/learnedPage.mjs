// The text of the part of docs/results.md on merges that learn.
import { HEADINGS, markdownTable } from '../page.mjs';
import { LEARNED, SUITES } from './catalogue.mjs';
import { percent, prrMargin, signed } from './page.mjs';
import { mean } from './rows.mjs';

const TARGETS = { static: 0.95, mass: 0.97, seconds: 900, megabytes: 4000 };

const prrOf = (runs) => mean(runs.map(({ accuracy }) => accuracy.prr));
const worst = (runs, key) => Math.max(...runs.map((run) => run[key]));

function titleOf({ method, settings = {} }) {
  const set = Object.entries(settings).map(([name, value]) => `\`${name}=${value}\``);
  return [`\`${method}\``, ...set].join(', ');
}

function gapTo({ accuracy }, runs) {
  const gap = prrOf(runs) - accuracy.prr;
  const isClear = Math.abs(gap) > Math.hypot(prrMargin(accuracy), prrMargin(runs[0].accuracy));
  return isClear ? `**${signed(gap)}**` : signed(gap);
}

function suiteSection({ suite, baselines, runs }) {
  const rows = LEARNED.flatMap((row, at) => {
    const own = runs[at];
    if (own.length === 0) return [];
    const bySeed = own.map(({ accuracy }) => percent(accuracy.prr));
    return [
      [
        titleOf(row),
        `${percent(prrOf(own))} ± ${percent(prrMargin(own[0].accuracy))}`,
        ...baselines.map((baseline) => gapTo(baseline, own)),
        own.length > 1 ? bySeed.join(', ') : '',
        `${Math.round(own[0].seconds)} s`,
        `${Math.round(own[0].megabytes)} MB`,
      ],
    ];
  });
  const [sum, ties] = baselines.map(({ accuracy }) => percent(accuracy.prr));
  const routings = runs.flat().flatMap(({ accuracy }) => accuracy.routing ?? []);
  const routing =
    routings.length > 0
      ? `MASS puts the right expert first for ${percent(mean(routings.map(({ accuracy }) => accuracy)))}% of the examples. Given each task's head, its PRR is ${percent(mean(routings.map((each) => each.prrGivenHead)))}.`
      : '';
  const header = [
    'Method',
    'PRR',
    `Against task arithmetic, ${sum}`,
    `Against TIES, ${ties}`,
    'By seed',
    'Time',
    'Memory',
  ];
  return `## ${SUITES[suite].title}\n\n${markdownTable(header, rows)}\n\n${routing}`;
}

function targetTable({ runs }) {
  const rows = LEARNED.map((row, at) => ({ ...row, runs: runs[at] })).filter(
    (row) => row.runs.length > 0,
  );
  const [best] = rows
    .filter(({ isStatic = true }) => isStatic)
    .sort((a, b) => prrOf(b.runs) - prrOf(a.runs));
  const routed = rows.find(({ method }) => method === 'mass');
  const [seconds, megabytes] = ['seconds', 'megabytes'].map((key) =>
    worst(
      rows.map((row) => row.runs[0]),
      key,
    ),
  );
  const verdict = (isMet) => (isMet ? 'met' : '**missed**');
  const lines = [
    best && [
      'The best static merge reaches PRR 95',
      `${percent(prrOf(best.runs))}, by ${titleOf(best)}`,
      verdict(prrOf(best.runs) >= TARGETS.static),
    ],
    routed && [
      'MASS reaches 97, with no task label',
      percent(prrOf(routed.runs)),
      verdict(prrOf(routed.runs) >= TARGETS.mass),
    ],
    [
      'Each quick preset takes under 15 minutes and 4 GB',
      `At most ${(seconds / 60).toFixed(1)} minutes and ${(megabytes / 1000).toFixed(1)} GB`,
      verdict(seconds < TARGETS.seconds && megabytes < TARGETS.megabytes),
    ],
  ];
  return markdownTable(['Target, on MiniLM', 'Measured', ''], lines.filter(Boolean));
}

export function learnedPage(measured) {
  const hardware = new Set(measured.flatMap(({ runs }) => runs.flat().map((run) => run.hardware)));
  const text = measured.find(({ suite }) => suite === 'text');
  return `${HEADINGS.learning}

[These methods](learning.md) at their quick presets, on the suites above, against task arithmetic and TIES tuned in the same way. Written by \`node bench/learned.mjs\` on ${[...hardware].join('; ')}. It takes the names of suites, and \`--row ID\`.

Each run is one \`weightsmith merge\`, which learns from the tuning examples alone, 400 per task. Time and memory are the whole process's at the first seed, with tuning and scoring. A run under two minutes has three seeds, whose mean is shown; \`regmean\` and \`react\` draw nothing, so they have one. The ± and the bold figures mean what they do above.

${text ? targetTable(text) : ''}

Where they lose:

- On the text experts, tuned task arithmetic leaves two points to win back, so the methods can hardly be told apart there.
- MASS misses by its router and not by its merge. SST-2 and the subjectivity task are both sentences about films, and an example that goes to the other's head counts as wrong.
- \`tak\` and \`osrm\` train their changes anew from 400 examples of each task, where the experts had 2,500 or 8,000. Their own baselines are the rows with \`beta=0\` and \`avoid=nothing\`.
- On the two CNNs FDA ends below the merge that it starts from. After one step it equals that merge, and it falls as it fits the anchors. Its paper tests only Transformers.

${measured.map(suiteSection).join('\n\n')}
`;
}
