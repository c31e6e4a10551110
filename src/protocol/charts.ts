// The few kinds of chart that methods and reports can ask for.

export type ValueFormat = 'percent' | 'number' | 'bytes';

/** Charts of one group share a card, where the user picks one by its label. */
export interface ChartGroup {
  title: string;
  label: string;
}

export interface BarChart {
  kind: 'bars';
  title: string;
  axis: string;
  format: ValueFormat;
  labels: string[];
  values: number[];
  group?: ChartGroup;
  /** Give each bar the colour of its category, as in a heatmap with `categories`. */
  categorical?: boolean;
  /** The bars come in pairs, whose two sides get a colour each. */
  paired?: boolean;
  /** A line across the bars. Those beyond it are chosen, and each costs its `bytes`. */
  threshold?: { parameter: string; value: number; bytes: number[] };
}

export interface Axis {
  label: string;
  format: ValueFormat;
  log?: boolean;
}

export interface CurveChart {
  kind: 'curve';
  title: string;
  caption?: string;
  group?: ChartGroup;
  x: Axis;
  y: Axis;
  series: {
    label: string;
    /** The third item names the point in its tooltip. */
    points: ([x: number, y: number] | [x: number, y: number, name: string])[];
    /** By default a line with its points. */
    style?: 'line' | 'dashed' | 'points';
  }[];
}

/** A min-to-max bar per channel, in panels that share their value axis. */
export interface RangesChart {
  kind: 'ranges';
  title: string;
  caption?: string;
  /** What `shades` counts. */
  shadeLabel?: string;
  panels: {
    label: string;
    min: number[];
    max: number[];
    /** The grid's step, which is marked. Bars that span fewer than 4 are flagged. */
    step: number;
    /** A whole number per bar, shown as its colour. */
    shades?: number[];
  }[];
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
  series?: ChartGroup;
}

/** Small pictures of one size. */
export interface ImagesChart {
  kind: 'images';
  title: string;
  caption?: string;
  group?: ChartGroup;
  count: number;
  width: number;
  height: number;
  /** 1 for grey, or 3 for RGB. */
  channels: number;
  /** Base 64 of a byte per channel and pixel, row after row and picture after picture. */
  pixels: string;
  /** A line under each picture. */
  labels?: string[];
}

export type Chart = BarChart | HeatmapChart | CurveChart | RangesChart | ImagesChart;
