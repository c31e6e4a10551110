// The few kinds of chart that methods and reports can ask for.

export type ValueFormat = 'percent' | 'number' | 'bytes';

export interface BarChart {
  kind: 'bars';
  title: string;
  axis: string;
  format: ValueFormat;
  labels: string[];
  values: number[];
  /** Give each bar the colour of its category, as in a heatmap with `categories`. */
  categorical?: boolean;
}

export interface HeatmapCell {
  value: number | null;
  /** Index into the chart's `categories`. */
  category?: number;
  /** Outlined, as the chosen one. */
  marked?: boolean;
  /** The tensors behind the cell, largest first. */
  tensors?: string[];
}

export interface HeatmapChart {
  kind: 'heatmap';
  title: string;
  caption?: string;
  format: ValueFormat;
  rowAxis: string;
  columnAxis: string;
  rows: string[];
  columns: string[];
  cells: (HeatmapCell | null)[][];
  /** Cells that belong to no row, such as modules outside the repeated layers. */
  extras?: (HeatmapCell & { label: string })[];
  /** The ends of the colour scale. */
  domain: [number, number];
  /** The middle of the domain is neutral, and the two sides get a colour each. */
  diverging?: boolean;
  categories?: string[];
}

export type Chart = BarChart | HeatmapChart;
