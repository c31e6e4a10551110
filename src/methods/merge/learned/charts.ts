// Charts that several learned merges draw.
import type { BarChart, CurveChart, HeatmapChart, ValueFormat } from '../../../protocol/charts';

interface Table {
  title: string;
  caption: string;
  format?: ValueFormat;
  rows: [axis: string, labels: string[]];
  columns: [axis: string, labels: string[]];
  values: (number | null)[][];
  domain?: [number, number];
  series?: HeatmapChart['series'];
  isMarked?(row: number, column: number): boolean;
}

export function heatmap({
  rows,
  columns,
  values,
  format = 'number',
  domain,
  isMarked,
  ...rest
}: Table): HeatmapChart {
  const known = values.flat().filter((value) => value !== null);
  return {
    kind: 'heatmap',
    ...rest,
    format,
    rowAxis: rows[0],
    rows: rows[1],
    columnAxis: columns[0],
    columns: columns[1],
    cells: values.map((line, row) =>
      line.map((value, column) => ({ value, marked: isMarked?.(row, column) || undefined })),
    ),
    domain: domain ?? [Math.min(0, ...known), Math.max(...known, 0) || 1],
  };
}

/** A curve as one of a group that shares a card. */
export function inGroup<Kind extends CurveChart | BarChart>(
  chart: Kind,
  title: string,
  label: string,
): Kind {
  return { ...chart, title: `${title}: ${label}`, group: { title, label } };
}

const BINS = 48;
/** Of the values at either end, which would otherwise set the scale. */
const TAIL = 0.005;
const MOST_SAMPLED = 20_000;

/** How the learned coefficients are spread, with a line where they started. */
export function coefficientChart(
  labels: string[],
  coefficients: Float32Array[],
  initial: number,
): CurveChart {
  const samples = coefficients.map((values) => {
    const stride = Math.ceil(values.length / MOST_SAMPLED);
    return new Float32Array(Math.floor(values.length / stride))
      .map((_, at) => values[at * stride])
      .sort();
  });
  const ends = (share: number): number[] =>
    samples.map((values) => values[Math.floor(share * (values.length - 1))]);
  const low = Math.min(...ends(TAIL), initial - 0.05);
  const width = (Math.max(...ends(1 - TAIL), initial + 0.05) - low) / BINS;
  const series = samples.map((values, line) => {
    const counts = new Array<number>(BINS).fill(0);
    for (const value of values) {
      const bin = Math.floor((value - low) / width);
      if (bin >= 0 && bin < BINS) counts[bin]++;
    }
    const points = counts.map((count, bin): [number, number] => [
      Number((low + (bin + 0.5) * width).toPrecision(4)),
      Number((count / values.length).toPrecision(3)),
    ]);
    return { label: labels[line], points, style: 'line' as const };
  });
  const tallest = Math.max(...series.flatMap(({ points }) => points.map(([, share]) => share)));
  const start: [number, number][] = [
    [initial, 0],
    [initial, tallest],
  ];
  return {
    kind: 'curve',
    title: 'Coefficients',
    caption: 'How much of a change each weight takes. They are neither clamped nor normalised.',
    x: { label: 'Coefficient', format: 'number' },
    y: { label: 'Share of the weights', format: 'percent' },
    series: [...series, { label: 'start', points: start, style: 'dashed' }],
  };
}

/** Falling values against their rank. */
export function spectrumOf(values: ArrayLike<number>, most = 64): [number, number][] {
  const stride = Math.ceil(values.length / most);
  return Array.from(values, (value, at): [number, number] => [
    at + 1,
    Number(value.toPrecision(4)),
  ]).filter(([, value], at) => value > 0 && (at % stride === 0 || at === values.length - 1));
}
