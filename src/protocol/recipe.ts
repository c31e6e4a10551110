import type { ParameterValues } from './methods';

export const RECIPE_VERSION = 1;

/** Under this key, the header of a weight file we wrote holds its recipe as JSON. */
export const RECIPE_METADATA_KEY = 'weightsmith.recipe';

export interface ExpertEntry {
  model: string;
  /** What reports and head folders call it. Taken from the path by default. */
  name?: string;
  fisher?: string;
  /** Examples of its task, for Fisher values, tuning and accuracy. */
  data?: string;
  /** If given, accuracy is measured on these, and all of `data` serves the rest. */
  test_data?: string;
  parameters?: ParameterValues;
}

export interface MergeStep {
  method: string;
  base?: string;
  experts: ExpertEntry[];
  parameters?: ParameterValues;
}

export interface Recipe {
  weightsmith: typeof RECIPE_VERSION;
  seed?: number;
  steps: { merge: MergeStep }[];
}

export function mergeRecipe(merge: MergeStep, seed?: number): Recipe {
  return { weightsmith: RECIPE_VERSION, seed, steps: [{ merge }] };
}
