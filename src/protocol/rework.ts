// What pruning, distilling and adapting return. All three rework one float model.
import type { AccuracyReport } from './accuracy';
import type { Chart } from './charts';
import type { REPORT_VERSION } from './merge';
import type { ParameterValues } from './methods';
import type { ModelFormat } from './model';
import type { Latency } from './quantize';
import type { Recipe, ReworkKind, ReworkStep } from './recipe';

export const REWORK_WORDS: Record<ReworkKind, { verb: string; done: string; noun: string }> = {
  prune: { verb: 'Prune', done: 'Pruned', noun: 'Pruning' },
  distill: { verb: 'Distill', done: 'Distilled', noun: 'Distillation' },
  adapt: { verb: 'Adapt', done: 'Adapted', noun: 'Adaptation' },
};

/** A step with absolute paths. By default `out` is a folder. */
export interface ReworkRequest {
  kind: ReworkKind;
  step: ReworkStep;
  out?: string;
}

export interface ReworkedLayer {
  name: string;
  module: string;
  sourceShape: number[];
  /** In a preview, null where only the run can tell. */
  shape: number[] | null;
  /** The share of its weights that are zero. In a preview, the share that will be zeroed, or null. */
  sparsity: number | null;
}

/** Of the model's layers. */
export interface Bulk {
  weights: number;
  /** For one example. Null where the model was not run. */
  multiplyAdds: number | null;
}

export interface ReworkPreview {
  /** With defaults filled in. */
  parameters: ParameterValues;
  format: ModelFormat;
  layers: ReworkedLayer[];
  before: Bulk;
  /** Null where only the run can tell. */
  after: Bulk | null;
  forecast: string | null;
  notes: string[];
}

export interface Footprint extends Bulk {
  /** The share of the layers' weights that are zero. */
  sparsity: number;
  bytes: number;
  /** With gzip. Above 64 MB it is estimated from a sample. */
  compressedBytes: number;
}

export interface ReworkReport {
  weightsmith: typeof REPORT_VERSION;
  kind: ReworkKind;
  method: string;
  /** For a distillation, the teacher. */
  model: string;
  student?: string;
  format: ModelFormat;
  /** With defaults filled in. */
  parameters: ParameterValues;
  recipe: Recipe;
  layers: ReworkedLayer[];
  before: Footprint;
  after: Footprint;
  /** The size of the output's weight files. */
  bytes: number;
  charts: Chart[];
  notes: string[];
  warnings: string[];
  /** Against `model`. Present when there were test examples. */
  accuracy?: AccuracyReport;
  latency?: Latency;
  /** What the method found on the way. */
  learning?: Record<string, unknown>;
}
