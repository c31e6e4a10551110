// What running models on data finds. Accuracies and retained shares run from 0 to 1.
import type { HeatmapChart } from './charts';
import type { DetectionDetail } from './detection';
import type { ParameterValues } from './methods';

/**
 * Without labels, a model is measured by its agreement with a reference, or by their cosine. A VAE's
 * log-likelihood is in nats per example, and has no retained share.
 */
export type Metric = 'accuracy' | 'perplexity' | 'agreement' | 'cosine' | 'mAP' | 'log-likelihood';

/** How a log-likelihood was estimated. */
export interface Sampling {
  /** Of z, for each example. */
  draws: number;
  /** How many of those count, on average: 1 / sum(weight^2). */
  effectiveSamples: number;
  expertEffectiveSamples: number | null;
}

export interface ChangedExample {
  index: number;
  example: string;
  label: string | null;
  /** The reference's answer, and the model's. */
  before: string;
  after: string;
}

/** A model on one task. Whatever involves a reference is null without one. */
export interface TaskAccuracy {
  name: string;
  data: string;
  metric: Metric;
  samples: number;
  base: number | null;
  expert: number | null;
  result: number;
  /** Result minus expert, and its paired 95% confidence interval. */
  delta: number | null;
  interval: [number, number] | null;
  /** The share of the expert's score that the result retains. */
  prr: number | null;
  top5: number | null;
  agreement: number | null;
  /** Mean KL(expert || result), in nats. */
  klDivergence: number | null;
  cosine: number | null;
  /** How many examples got another answer; `changed` holds the first of them. */
  changedCount: number;
  changed: ChangedExample[];
  detection?: DetectionDetail;
  sampling?: Sampling;
}

/** How a MASS bundle chose among its experts. */
export interface Routing {
  /** The share of the examples whose own expert came first, averaged over the tasks. */
  accuracy: number;
  /** The mean PRR if each example is given its own head, as a static merge's are. */
  prrGivenHead: number | null;
  confusion: HeatmapChart;
}

export interface AccuracyReport {
  /** Averaged over the tasks. */
  prr: number | null;
  tasks: TaskAccuracy[];
  notes: string[];
  routing?: Routing;
}

export interface Tuning {
  /** The parameters that were chosen by the search. */
  tuned: string[];
  /** The mean PRR of each candidate, on the tuning examples. */
  candidates: { parameters: ParameterValues; prr: number }[];
  chart: HeatmapChart;
}

export interface EvaluateRequest {
  model: string;
  data: string;
  against?: string;
  parameters?: ParameterValues;
}

export interface FisherRequest {
  model: string;
  data: string;
  out: string;
  force: boolean;
  parameters?: ParameterValues;
}

export interface FisherReport {
  kind: 'fisher';
  model: string;
  data: string;
  samples: number;
  /** The mean Fisher value of each tensor. */
  tensors: { name: string; mean: number }[];
  notes: string[];
  output: string;
  seconds: number;
}
