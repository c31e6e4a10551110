// Charts that several quantizations that learn draw.
import { allOf } from '../../../compute/numbers';
import { spread } from '../../../evaluate/samples';
import type { BarChart, CurveChart } from '../../../protocol/charts';
import type { Points } from '../../charts';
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
