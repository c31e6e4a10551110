// Charts that several quantizations that learn draw.
import { allOf, spread } from '../../../evaluate/samples';
import type { BarChart, CurveChart } from '../../../protocol/charts';
import type { ActivationGrid } from '../model/types';

/** Relative errors as pairs of bars: with nearest rounding, and as learned. */
export function errorsChart(title: string, rows: { label: string; errors: number[] }[]): BarChart {
  return {
    kind: 'bars',
    title,
    axis: 'Relative error of the output',
    format: 'percent',
    paired: true,
    labels: rows.flatMap(({ label }) => [`${label}, rounded`, `${label}, learned`]),
    values: rows.flatMap(({ errors }) => errors),
  };
}

export type Points = CurveChart['series'][number]['points'];

/** The share of the values in each of some even bins. Those outside count for the nearest. */
export function sharesOf(values: Float32Array[], low: number, high: number, bins = 40): Points {
  const counts = new Array<number>(bins).fill(0);
  const width = (high - low) / bins || 1;
  let total = 0;
  for (const some of values) {
    for (const value of some)
      counts[Math.max(0, Math.min(bins - 1, Math.floor((value - low) / width)))]++;
    total += some.length;
  }
  return counts.map((count, bin) => [
    Number((low + (bin + 0.5) * width).toPrecision(4)),
    Number((count / total).toPrecision(3)),
  ]);
}

export function lossChart(
  title: string,
  lines: { label: string; points: Points }[],
  caption?: string,
): CurveChart {
  return {
    kind: 'curve',
    title,
    caption,
    x: { label: 'Step', format: 'number' },
    y: { label: 'Loss', format: 'number', log: true },
    series: lines,
  };
}

/** Histograms of one activation, above a row of marks for each grid's levels. */
export function levelsChart(
  title: string,
  histograms: { label: string; points: Points }[],
  grids: { label: string; grid: ActivationGrid }[],
): CurveChart {
  const filled = histograms.map((each) => ({
    ...each,
    points: each.points.filter(([, y]) => y > 0),
  }));
  const least = Math.min(1, ...filled.flatMap(({ points }) => points.map(([, y]) => y)));
  const marks = grids.map(({ label, grid: { scale, low, high } }, row) => ({
    label,
    style: 'points' as const,
    points: spread(allOf(high - low + 1), 64).map((code): [number, number] => [
      Number(((low + code) * scale).toPrecision(4)),
      least / 3 ** (row + 1),
    ]),
  }));
  return {
    kind: 'curve',
    title,
    caption: 'The rows of dots are the values that each grid can hold.',
    x: { label: 'Value', format: 'number' },
    y: { label: 'Share', format: 'number', log: true },
    series: [...filled.map((each) => ({ ...each, style: 'line' as const })), ...marks],
  };
}

/** Lines over the steps of fine-tuning, with the float model's level dashed. */
export function accuracyChart(
  lines: { label: string; points: Points }[],
  float: number,
  caption: string,
): CurveChart {
  const last = lines[0].points.at(-1)?.[0] ?? 1;
  return {
    kind: 'curve',
    title: 'Accuracy while training',
    caption,
    x: { label: 'Step', format: 'number' },
    y: { label: 'Accuracy', format: 'percent' },
    series: [
      ...lines,
      {
        label: 'The float model',
        style: 'dashed',
        points: [
          [0, float],
          [last, float],
        ],
      },
    ],
  };
}
