// What both distillations on made images draw.
import { allOf, sum } from '../../../compute/numbers';
import type { Axis, CurveChart, HeatmapChart } from '../../../protocol/charts';
import { heatmap } from '../../charts';
import type { Check, Lines } from './log';

export const AGREEMENT = {
  title: 'Agreement on made images',
  caption:
    'How often the student answers as the teacher does, on new images before it learns from them. This is no accuracy: a generator that seeks disagreement keeps it low.',
  y: { label: 'Agreement with the teacher', format: 'percent' },
} as const;

/** Those of these lines that were noted, each given as its label and its name in the log. */
export function linesChart(
  about: { title: string; caption: string; y: Axis },
  round: string,
  lines: Lines,
  shown: [label: string, line: string][],
): CurveChart {
  return {
    kind: 'curve',
    ...about,
    x: { label: round, format: 'number' },
    series: shown.flatMap(([label, line]) => {
      const points = lines.get(line);
      return points ? { label, points } : [];
    }),
  };
}

const roundsOf = (checks: Check[]): string[] => checks.map(({ round }) => String(round));
const short = (share: number): number => Number(share.toFixed(3));

export function forgettingMap(checks: Check[], round: string): HeatmapChart {
  const unit = round.toLowerCase();
  return heatmap({
    title: 'What the student forgets',
    caption:
      'Agreement with the teacher on made images that were put aside and never learned from. A column that fades downward shows forgetting.',
    format: 'percent',
    rows: [`Student after ${unit}`, roundsOf(checks)],
    columns: [`Images from ${unit}`, roundsOf(checks)],
    values: checks.map(({ agreements }) =>
      checks.map((_, at) => (at < agreements.length ? short(agreements[at]) : null)),
    ),
    domain: [0, 1],
  });
}

const MOST_CLASSES = 20;

export function classChart(checks: Check[], round: string): HeatmapChart {
  const all = allOf(checks[0].answers.length);
  const countOf = (at: number): number => sum(checks.map(({ answers }) => answers[at]));
  const isCut = all.length > MOST_CLASSES;
  const shown = isCut ? all.sort((a, b) => countOf(b) - countOf(a)).slice(0, MOST_CLASSES) : all;
  return heatmap({
    title: 'Classes of the made images',
    caption: `The share that the teacher gives to each class${isCut ? `, for the ${MOST_CLASSES} most common` : ''}. Where one class fills a row, the images have collapsed.`,
    format: 'percent',
    rows: [round, roundsOf(checks)],
    columns: ['Class', shown.map(String)],
    values: checks.map(({ answers }) => shown.map((at) => short(answers[at] / sum(answers)))),
  });
}
