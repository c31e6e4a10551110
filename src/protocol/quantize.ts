// What planning, previewing and running a quantization return.
import type { AccuracyReport } from './accuracy';
import type { Chart, CurveChart } from './charts';
import type { REPORT_VERSION } from './merge';
import type { ParameterValues } from './methods';
import type { Histogram } from './model';
import type { LayerRule, Recipe } from './recipe';

export const OUTPUT_FORMATS = [
  'qdq',
  'dynamic',
  'matmul_nbits',
  'compressed_tensors',
  'float',
] as const;
export type OutputFormat = (typeof OUTPUT_FORMATS)[number];

export type LayerKind = 'linear' | 'convolution' | 'embedding';
export type Granularity = 'tensor' | 'channel' | 'group';

/** The grid that a layer's weights are rounded to. */
export interface Scheme {
  bits: number;
  granularity: Granularity;
  /** Counts only with the granularity "group". */
  group_size: number;
  symmetric: boolean;
  /** The share of the range that the grid spans, or the share with the least squared error. */
  clip: number | 'mse';
}

export interface LayerSettings extends Scheme {
  method: string;
  /** The share of the weights that are zeroed first, the smallest. */
  sparsity?: number;
}

export interface LayerOutcome {
  /** The name of its weight. A rule that matches this text applies to this layer alone. */
  name: string;
  /** Its place in the model, for people. */
  module: string;
  kind: LayerKind;
  shape: number[];
  /** As they apply, after rules and after what the format allows. Null for a layer that is kept. */
  settings: LayerSettings | null;
  /** Why the settings are not those that were asked for. */
  adjusted?: string;
  sourceBytes: number;
  /** Codes, scales and zero points. */
  bytes: number;
  /** norm(quantized - weights) / norm(weights). */
  error: number;
  /** The widest channel's range over the median channel's; in previews only. */
  spread?: number | null;
  /** What its method shows about it; in reports only. */
  charts?: Chart[];
}

export interface QuantizeOutcome {
  model: string;
  method: string;
  format: OutputFormat;
  /** With defaults filled in. */
  parameters: ParameterValues;
  /** In the order they run, or for a safetensors output in the natural order of their names. */
  layers: LayerOutcome[];
  /** Over the weights of all layers together. */
  error: number;
  /** The size of the input's weight files. */
  sourceBytes: number;
  notes: string[];
  warnings: string[];
}

/** Errors of large layers come from a sample of their channels. */
export interface QuantizePreview extends QuantizeOutcome {
  /** The size that the output's weight files will have, to within the graph's own bytes. */
  bytes: number;
  /** The same with every quantized layer at its narrowest. */
  leastBytes: number;
  /** The formats that this model can be written in. */
  formats: OutputFormat[];
  /** Per rule of the plan: the names of the layers it matches. */
  matches: string[][];
}

/** A layer's weights with the grid that the plan lays over them. */
export interface LayerGrid {
  name: string;
  channels: number;
  /** Neighbouring channels share a bar when there are more than a chart can draw. */
  perBar: number;
  /** Per bar: the range of the weights. */
  min: number[];
  max: number[];
  /** Over all of the layer's weights, or over the sample that stands for them. */
  histogram: Histogram;
  /** Null for a layer that is kept. */
  grid: {
    /** Per bar: the lowest and highest level of its widest grid. `count` levels span them evenly. */
    low: number[];
    high: number[];
    count: number;
    /** The levels of the one grid, or of the grid with the median step, to draw over the histogram. */
    levels: number[];
    /** The share of the weights that lie outside their grid. */
    clipped: number;
    /** How many channels span fewer than 4 levels. */
    starved: number;
  } | null;
  charts: Chart[];
}

/** Damage is the KL divergence of the answers from the float model's, or 1 - cosine of features. */
export interface Sensitivity {
  measure: 'KL divergence' | 'cosine distance';
  samples: number;
  /** The width that each layer was rounded to, alone. */
  bits: number;
  /** Most damaging first. `error` is the weight error that did the damage. */
  layers: { name: string; damage: number; error: number }[];
  chart: Chart;
}

export interface SizeFit {
  /** In place of the plan's own rules. */
  rules: LayerRule[];
  bytes: number;
  /** Size against measured damage, for fitted plans and for uniform bits. */
  chart: CurveChart;
  /** The scan that it rests on. */
  sensitivity: Sensitivity;
}

/** The median time of one batch on this machine, in onnxruntime on the CPU. */
export interface Latency {
  sourceMs: number;
  outputMs: number;
  /** What was fed. */
  input: string;
  threads: number;
}

export interface QuantizeReport extends QuantizeOutcome {
  weightsmith: typeof REPORT_VERSION;
  kind: 'quantize';
  recipe: Recipe;
  /** The size of the output's weight files on disk. */
  bytes: number;
  charts: Chart[];
  /** Present when there were test examples. */
  accuracy?: AccuracyReport;
  latency?: Latency;
  /** With gzip, where layers have a sparsity. */
  compressedBytes?: number;
  /** What a method that learns found. */
  learning?: Record<string, unknown>;
}
