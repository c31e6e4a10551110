import type { ParameterValues, Settings } from './methods';

export const RECIPE_VERSION = 1;

/** Under this key, the header of a weight file we wrote holds its recipe as JSON. */
export const RECIPE_METADATA_KEY = 'weightsmith.recipe';

/** In the header of a model whose change from its base was trained to first order only. */
export const LINEARISED_KEY = 'weightsmith.linearised';

export interface ExpertEntry {
  model: string;
  /** What reports and head folders call it. Taken from the path by default. */
  name?: string;
  fisher?: string;
  /** Examples of its task, for Fisher values, tuning and accuracy. */
  data?: string;
  /** If given, accuracy is measured on these, and all of `data` serves the rest. */
  test_data?: string;
  parameters?: Settings;
}

export interface SliceSource {
  model: string;
  /** The first layer, and the one after the last. */
  layer_range: [number, number];
  parameters?: Settings;
}

/** A run of the output's layers, merged from equally many of each source. */
export interface Slice {
  sources: SliceSource[];
  base?: string;
  parameters?: Settings;
}

/** Where a token's row comes from when not from the merge. */
export type TokenSource =
  | string
  | { kind: 'model_token'; model: string; token?: string; token_id?: number }
  | { kind: 'zero' };

/** Asks for rows to be matched by token, and says which tokens the output has. */
export interface TokenizerSettings {
  /** "union", "base" or a model. */
  source: string;
  /** A source that is text is a model. Without `force` it serves the models that lack the token. */
  tokens?: Record<string, { source: TokenSource; force?: boolean }>;
  pad_to_multiple_of?: number;
}

export interface MergeStep {
  method: string;
  base?: string;
  /** With slices, their models join these by themselves. */
  experts: ExpertEntry[];
  slices?: Slice[];
  parameters?: Settings;
  tokenizer?: TokenizerSettings;
  /** "auto", the name of a built-in template, or Jinja text. */
  chat_template?: string;
}

/** Settings for the layers whose name or module matches; * matches anything. Later rules win. */
export interface LayerRule {
  match: string;
  /** Leave them in float. */
  keep?: boolean;
  method?: string;
  bits?: number;
  granularity?: string;
  group_size?: number;
  symmetric?: boolean;
  clip?: number | string;
  sparsity?: number;
}

export interface QuantizeStep {
  /** Absent where the step takes the result of the one before it. */
  model?: string;
  method: string;
  /** Examples to calibrate on. Accuracy is measured on the half of them that is left. */
  data?: string;
  /** If given, accuracy is measured on these, and all of `data` serves calibration. */
  test_data?: string;
  parameters?: ParameterValues;
  layers?: LayerRule[];
}

export const REWORK_KINDS = ['prune', 'distill', 'adapt'] as const;
export type ReworkKind = (typeof REWORK_KINDS)[number];

/** As a `LayerRule`, for pruning. */
export interface SparsityRule {
  match: string;
  /** Leave them whole. */
  keep?: boolean;
  sparsity?: number;
}

export interface ReworkStep {
  /** For a distillation, the teacher. Absent where the step takes what the steps before it made. */
  model?: string;
  /** For a distillation. By default the result of the step before, or a narrowed copy of the teacher. */
  student?: string;
  method: string;
  /** Examples to learn from. Without `test_data`, half of them are kept for accuracy. */
  data?: string;
  test_data?: string;
  parameters?: ParameterValues;
  /** For a pruning. */
  layers?: SparsityRule[];
}

/** Scores the result of the steps before it. */
export interface EvaluateStep {
  data: string;
  against?: string;
  parameters?: ParameterValues;
}

/** Has exactly one of its keys. */
export interface Step extends Partial<Record<ReworkKind, ReworkStep>> {
  merge?: MergeStep;
  quantize?: QuantizeStep;
  evaluate?: EvaluateStep;
}

export interface Recipe {
  weightsmith: typeof RECIPE_VERSION;
  seed?: number;
  steps: Step[];
}

export function mergeRecipe(merge: MergeStep, seed?: number): Recipe {
  return { weightsmith: RECIPE_VERSION, seed, steps: [{ merge }] };
}

export function quantizeRecipe(quantize: QuantizeStep, seed?: number): Recipe {
  return { weightsmith: RECIPE_VERSION, seed, steps: [{ quantize }] };
}

export function reworkRecipe(kind: ReworkKind, step: ReworkStep, seed?: number): Recipe {
  return { weightsmith: RECIPE_VERSION, seed, steps: [{ [kind]: step }] };
}

/** Undefined for a step of another kind. */
export function reworkIn(given: Step): { kind: ReworkKind; step: ReworkStep } | undefined {
  for (const kind of REWORK_KINDS) if (given[kind]) return { kind, step: given[kind] };
  return undefined;
}
