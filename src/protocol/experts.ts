// The report on the experts inside a mixture-of-experts model, and on making a dense model of it.
import type { Chart } from './charts';
import type { REPORT_VERSION } from './merge';
import type { ParameterSpec, ParameterValues } from './methods';

export const EXPERT_REPORT_PARAMETERS: ParameterSpec[] = [
  {
    name: 'shared_base',
    help: "Without a dense base model, measure from a layer's shared expert if it has the shape of the others. If false, measure from zero.",
    type: 'boolean',
    default: true,
  },
  {
    name: 'bargain',
    help: "Solve for the Nash weights in every layer (the paper's NAMEx-Full), or in the first and reuse them (its NAMEx).",
    type: 'text',
    choices: ['every_layer', 'first_layer'],
    default: 'every_layer',
  },
];

/** These need form=propagated. */
export const PROPAGATION_PARAMETERS: ParameterSpec[] = [
  {
    name: 'gamma',
    help: "The length of each layer's step. At 1, without momentum, the base lands on a weighted mean of the layer's experts.",
    type: 'number',
    default: 1,
    min: 0,
    slider: { min: 0, max: 2, step: 0.05 },
  },
  {
    name: 'momentum',
    help: 'The modulus of the complex momentum that carries a step on to later layers. The paper trains with 0.9.',
    type: 'number',
    default: 0,
    min: 0,
    max: 1,
    slider: { min: 0, max: 1, step: 0.05 },
  },
  {
    name: 'momentum_angle',
    help: "The momentum's angle, in degrees. The paper tries 0, 15 and 30; a negative one would give the same weights.",
    type: 'number',
    default: 15,
    min: 0,
    max: 180,
    slider: { min: 0, max: 90, step: 5 },
  },
  {
    name: 'raw_step',
    help: 'Take the Nash step as the paper writes it, with a length of the root of the number of experts whatever the size of the weights. If false, it is divided by the sum of the Nash weights.',
    type: 'boolean',
    default: false,
  },
];

/** These need an output. */
export const DENSE_MODEL_PARAMETERS: ParameterSpec[] = [
  {
    name: 'form',
    help: "What replaces a layer's experts: their Nash-weighted mean, or one base expert that is propagated from layer to layer.",
    type: 'text',
    choices: ['mean', 'propagated'],
    default: 'mean',
  },
  ...PROPAGATION_PARAMETERS,
  {
    name: 'keep_shared',
    help: "Keep a layer's shared expert as further hidden units of the dense layer. If false, it is dropped.",
    type: 'boolean',
    default: true,
  },
  {
    name: 'routed_scale',
    help: "Multiplies the merged expert's output. By default the sum of the router's weights where that is fixed, else 1.",
    type: 'number',
    min: 0,
  },
  {
    name: 'shard_size',
    help: 'The most bytes of tensors in one file of the output.',
    type: 'integer',
    min: 1,
    default: 5_000_000_000,
  },
];

export const EXPERT_PARAMETERS = [...EXPERT_REPORT_PARAMETERS, ...DENSE_MODEL_PARAMETERS];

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
  /** Tensors that it has no place for: the routers, and shared experts that were not kept. */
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

/** That of the expert whom a step serves least. */
export function leastCosine(cosines: (number | null)[]): number | null {
  const known = cosines.filter((cosine) => cosine !== null);
  return known.length > 0 ? Math.min(...known) : null;
}
