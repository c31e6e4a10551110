// Shorter ways to describe the charts that many methods draw.
import { withoutCommonPrefix } from '../analysis/modules';
import type {
  BarChart,
  CurveChart,
  HeatmapChart,
  ImagesChart,
  ValueFormat,
} from '../protocol/charts';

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

/** Labels for layers, without the start that they share. At least `kept` parts of each name stay. */
export function shortModules(layers: { module: string }[], kept = 1): string[] {
  return withoutCommonPrefix(
    layers.map(({ module }) => module),
    kept,
  );
}

/** A curve as one of a group that shares a card. */
export function inGroup<Kind extends CurveChart | BarChart | ImagesChart>(
  chart: Kind,
  title: string,
  label: string,
): Kind {
  return { ...chart, title: `${title}: ${label}`, group: { title, label } };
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

/** Lines over the steps of fine-tuning, with the float model's level dashed. */
export function accuracyChart(
  lines: { label: string; points: Points }[],
  float: number,
  caption: string,
  floatLabel = 'The float model',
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
        label: floatLabel,
        style: 'dashed',
        points: [
          [0, float],
          [last, float],
        ],
      },
    ],
  };
}
