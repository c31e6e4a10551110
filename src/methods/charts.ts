// Shorter ways to describe the charts that many methods draw.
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

/** A curve as one of a group that shares a card. */
export function inGroup<Kind extends CurveChart | BarChart | ImagesChart>(
  chart: Kind,
  title: string,
  label: string,
): Kind {
  return { ...chart, title: `${title}: ${label}`, group: { title, label } };
}
