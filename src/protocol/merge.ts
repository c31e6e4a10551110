// What planning, previewing and running a merge return.
import type { AccuracyReport, Tuning } from './accuracy';
import type { Chart, HeatmapChart } from './charts';
import type { ParameterValue, VaryingParameters } from './methods';
import type { QuantizeReport } from './quantize';
import type { Recipe } from './recipe';
import type { ReworkReport } from './rework';
import type { Search } from './search';

export const REPORT_VERSION = 1;

/** How one expert lines up with the base. */
export interface ExpertMatch {
  name: string;
  path: string;
  matched: number;
  /** Of the matched tensors, how many have another name in the base. */
  renamed: number;
  /** Tensors kept for this expert alone. */
  head: string[];
  /** Tensors of the base that the expert does not have, and so does not change. */
  absent: string[];
  /** Cosine with the base, from a sample of the largest tensors. */
  similarity: number | null;
}

export interface MergeCheck {
  /** The method that runs, which is not the one asked for when that lacks its Fisher values. */
  method: string;
  /** With defaults filled in; one value per expert where they may differ. */
  parameters: Record<string, ParameterValue | ParameterValue[]>;
  base: string | null;
  experts: ExpertMatch[];
  mergedTensors: number;
  mergedWeights: number;
  /** Tensors taken over unmerged: integers, buffers and constants. */
  copied: string[];
  notes: string[];
  warnings: string[];
}

/** Shares of the weights of a tensor or a model. Null without a base to measure from. */
export interface MergeOutcome {
  /** Two experts' changes, as the method sees them, have opposite signs. */
  conflictRate: number | null;
  /** The method made no change. */
  leftAtBase: number | null;
  /** Per expert: its change decided the result. */
  wins: number[] | null;
}

/** What a method found out about one tensor: a few figures, or one per expert. */
export type Findings = Record<string, number | number[] | string | boolean | null>;

/** Findings whose name starts with this are only for the method's charts, and are not stored. */
export const CHART_ONLY = 'chart.';

export interface TensorOutcome extends MergeOutcome {
  name: string;
  elements: number;
  findings?: Findings;
  /** Those that differ from tensor to tensor. */
  parameters?: VaryingParameters;
}

export type MapMeasure = 'conflicts' | 'leftAtBase' | 'changeKept' | 'winner';

export interface ConflictPreview extends MergeOutcome {
  /** The share of the weights that was looked at: 1 when the figures are exact. */
  coverage: number;
  /**
   * Set where the method learns, or solves whole matrices, which a sample cannot stand for. Only conflicts
   * and agreement are then known: the other figures are null, and so are their maps' values.
   */
  unsolved?: true;
  experts: string[];
  /** Per expert: how much of its change the merged change contains. */
  changeKept: (number | null)[];
  maps: Record<MapMeasure, HeatmapChart>;
  agreement: HeatmapChart;
}

export interface TensorConflicts extends TensorOutcome {
  shape: number[];
  matrix: { rows: number; columns: number };
  agreement: HeatmapChart;
}

export interface MergeReport extends MergeCheck, MergeOutcome {
  weightsmith: typeof REPORT_VERSION;
  kind: 'merge';
  recipe: Recipe;
  tensors: TensorOutcome[];
  charts: Chart[];
  /** Present when the merge had data. */
  accuracy?: AccuracyReport;
  tuning?: Tuning;
  /** What a method that learns found on the way. */
  learning?: Record<string, unknown>;
}

/** That of a recipe's last step that writes a model, with those of the steps before it. */
export type Report = (MergeReport | QuantizeReport | ReworkReport) & {
  /** Where the step asked for the method "auto". `recipe` then has the method that was chosen. */
  search?: Search;
  earlier?: Report[];
  /** One for each evaluate step. */
  evaluations?: AccuracyReport[];
};

/** A report plus what differs from run to run, which is therefore not stored with the output. */
export type RunReport = Report & { output: string; bytes: number; seconds: number };
