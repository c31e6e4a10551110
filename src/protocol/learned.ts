// What can be asked of a learned merge once it is written.
import type { CurveChart, HeatmapChart } from './charts';
import type { ParameterValues } from './methods';

export interface PreferenceRequest {
  path: string;
  /** One value for each expert. */
  preference: number[];
  /** The two experts whose trade-off is drawn. */
  pair: [number, number];
}

export interface PreferenceView {
  /** Scores are accuracies, or without labels agreement with the expert. */
  tasks: { name: string; share: number; expert: number; uncorrected: number; result: number }[];
  samples: number;
  prr: number;
  uncorrectedPrr: number;
  uniformity: number;
  /** Of the pair's front. */
  hypervolume: number;
  front: CurveChart;
  /** For three experts. */
  triangle?: HeatmapChart;
}

export interface RouteRequest {
  bundle: string;
  data: string;
  parameters?: ParameterValues;
}

export interface RoutedExample {
  index: number;
  example: string;
  /** Experts, the likeliest first. Its head gives the answer. */
  selected: string[];
  /** For every expert of the bundle. */
  residuals: number[];
  probabilities: number[];
  /** Null for a model that is no classifier of whole examples. */
  answer: string | null;
}

export const ROUTE_VERSION = 1;

export interface RouteReport {
  weightsmith: typeof ROUTE_VERSION;
  kind: 'route';
  experts: string[];
  threshold: number;
  examples: RoutedExample[];
  notes: string[];
}

export interface BundleExportRequest {
  bundle: string;
  /** Those to merge into a static checkpoint. Without any, the output is a routed ONNX graph. */
  experts: string[];
  out: string;
  force: boolean;
}

export const EXPORT_VERSION = 1;

export interface BundleExportReport {
  weightsmith: typeof EXPORT_VERSION;
  kind: 'export-bundle';
  bundle: string;
  form: 'static' | 'routed';
  experts: string[];
  output: string;
  seconds: number;
}
