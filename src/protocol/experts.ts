// The report on the experts inside a mixture-of-experts model, and on making a dense model of it.
import type { Chart } from './charts';
import type { REPORT_VERSION } from './merge';
import type { ParameterValues } from './methods';

export interface ExpertsRequest {
  model: string;
  /** The dense model that it was grown from. */
  base?: string;
  /** A folder for the dense model. Without one, nothing is written. */
  out?: string;
  force?: boolean;
  parameters?: ParameterValues;
}

/** What the experts' changes are measured from. */
export type BaseExpert = 'dense' | 'shared' | 'zero';

/** The bargain over one matrix of a layer's experts, with its bias. Lists have a value per expert. */
export interface MatrixBargain {
  /** As the dense model calls it, such as gate_proj. */
  name: string;
  /** False if no step is a gain for every expert. The shares are then equal. */
  agreed: boolean;
  /** The length of the expert's change. */
  norms: number[];
  /** The Nash weights, or null without an agreement; 0 for an expert that changes nothing. */
  weights: number[] | null;
  /** The weights over their sum. */
  shares: number[];
  /** The inner product of the expert's change with the Nash step; null without an agreement. */
  gains: number[] | null;
}

/** Figures are over all of the layer's matrices. A cosine with a zero vector is null. */
export interface ExpertLayer {
  /** The module that holds the experts. */
  name: string;
  experts: number;
  /** The weights of one expert. */
  elements: number;
  /** "propagated" where it is the base that the layers before this one led to. */
  baseExpert: BaseExpert | 'propagated';
  agreed: boolean;
  shares: number[];
  /** Between the changes of two experts, by their numbers. */
  cosines: (number | null)[][];
  /** Over the pairs of different experts. */
  meanCosine: number | null;
  /** Of each expert's change with the Nash-weighted step, and with the plain mean. */
  nashCosines: (number | null)[];
  meanCosines: (number | null)[];
  matrices: MatrixBargain[];
}

export interface DenseModel {
  /** Its config's model_type. */
  modelType: string;
  weights: number;
  /** Routers and shared experts, which it has no place for. */
  dropped: string[];
}

export interface ExpertsReport {
  weightsmith: typeof REPORT_VERSION;
  kind: 'experts';
  model: string;
  base: string | null;
  /** With defaults filled in. */
  parameters: ParameterValues;
  layers: ExpertLayer[];
  /** Present when a dense model was written. */
  dense?: DenseModel;
  notes: string[];
  warnings: string[];
  charts: Chart[];
}

/** A report plus what differs from run to run, which is therefore not stored with the output. */
export type ExpertsRunReport = ExpertsReport & { output?: string; bytes?: number; seconds: number };
