// Every request that crosses a boundary: webview to extension host, host to worker, and back.
import type { AccuracyReport, EvaluateRequest, FisherReport, FisherRequest } from './accuracy';
import type { ExportFormat } from './accuracyText';
import type { DiffRequest, ModelDiff, TensorPair, TensorPairRequest } from './diff';
import type { ExpertsReport, ExpertsRequest, ExpertsRunReport } from './experts';
import type { RecipeCompletions, RecipeHover, RecipeReview } from './language';
import type {
  BundleExportReport,
  BundleExportRequest,
  PreferenceRequest,
  PreferenceView,
  RouteReport,
  RouteRequest,
} from './learned';
import type { ExtractionReport, ExtractionRequest } from './lora';
import type { ConflictPreview, MergeCheck, Report, RunReport, TensorConflicts } from './merge';
import type { MethodCatalog, ParameterValues } from './methods';
import type {
  ModelOverview,
  RiskScan,
  RoundingError,
  TensorDetail,
  TensorSearch,
  Tile,
  TileRequest,
  TreeNode,
} from './model';
import type { Plan, PlanEdit, PlanState } from './plan';
import type { LayerGrid, QuantizePreview, Sensitivity, SizeFit } from './quantize';
import type { ExpertEntry, MergeStep, QuantizeStep, Recipe, ReworkKind } from './recipe';
import type { ReworkPreview, ReworkRequest } from './rework';

type Nothing = Record<string, never>;

export interface TensorRequest {
  path: string;
  tensor: string;
}

/** A step with absolute paths. The ending of `out` bears on the format; by default it is a folder. */
export interface PlanRequest {
  step: QuantizeStep;
  out?: string;
  seed?: number;
}

/** A model found on disk, with the Fisher file and the test data that lie beside it. */
export interface FoundModel {
  path: string;
  label: string;
  /** The folder in which it and its relatives lie side by side. */
  family: string;
  /** It is a LoRA adapter, which is an expert but never a base. */
  adapter?: true;
  /** It was written with a report, so it is no expert to be guessed. */
  output?: true;
  fisher?: string;
  data?: string;
}

/** Requests that only read. The host passes them from a webview to the worker as they are. */
export interface QueryApi {
  overview(request: { path: string }): ModelOverview;
  treeChildren(request: { path: string; node?: string }): TreeNode[];
  /** The nodes from the top of the tree down to a tensor. */
  treePath(request: TensorRequest): TreeNode[];
  searchTensors(request: { path: string; query: string }): TensorSearch;
  scanRisks(request: { path: string }): RiskScan;
  tensorDetail(request: TensorRequest): TensorDetail;
  roundingErrors(request: TensorRequest): RoundingError[];
  valueTile(request: TensorRequest & TileRequest): Tile;
  methods(request: Nothing): MethodCatalog;
  checkMerge(request: { step: MergeStep }): MergeCheck;
  previewMerge(request: { step: MergeStep; exact: boolean }): ConflictPreview;
  tensorConflicts(request: { step: MergeStep; tensor: string }): TensorConflicts;
  /** Layers: the share of conflicts, and the merged change. */
  conflictTile(request: { step: MergeStep; tensor: string } & TileRequest): Tile;
  diff(request: DiffRequest): ModelDiff;
  tensorPair(request: TensorPairRequest): TensorPair;
  /** Layers: A, B and their difference. */
  diffTile(request: TensorPairRequest & TileRequest): Tile;
  evaluate(request: EvaluateRequest): AccuracyReport;
  /** A written merge on data for each of its experts, or null for one that has none. */
  mergeAccuracy(request: { path: string; data: (string | null)[] }): AccuracyReport;
  previewQuantization(request: PlanRequest): QuantizePreview;
  layerGrid(request: PlanRequest & { layer: string }): LayerGrid;
  scanSensitivity(request: PlanRequest): Sensitivity;
  fitToSize(request: PlanRequest & { megabytes: number }): SizeFit;
  expertReport(request: Omit<ExpertsRequest, 'out' | 'force'>): ExpertsReport;
  /** Throws what running it would throw before any work, and says how long that would take. */
  forecastMerge(request: { step: MergeStep }): string | null;
  forecastPlan(request: PlanRequest): string | null;
  previewRework(request: ReworkRequest): ReworkPreview;
  explorePreferences(request: PreferenceRequest): PreferenceView;
  routeExamples(request: RouteRequest): RouteReport;
}

export const QUERIES = [
  'overview',
  'treeChildren',
  'treePath',
  'searchTensors',
  'scanRisks',
  'tensorDetail',
  'roundingErrors',
  'valueTile',
  'methods',
  'checkMerge',
  'previewMerge',
  'tensorConflicts',
  'conflictTile',
  'diff',
  'tensorPair',
  'diffTile',
  'evaluate',
  'mergeAccuracy',
  'previewQuantization',
  'layerGrid',
  'scanSensitivity',
  'fitToSize',
  'expertReport',
  'forecastMerge',
  'forecastPlan',
  'previewRework',
  'explorePreferences',
  'routeExamples',
] as const satisfies (keyof QueryApi)[];

export interface WorkerApi extends QueryApi {
  /** The file that stands for the model at this path. */
  locateModel(request: { path: string }): string;
  /** The models among these files and under these folders, each with its shards and Fisher file. */
  describeModels(request: { paths: string[]; under?: string[] }): FoundModel[];
  findData(request: { under: string[] }): string[];
  readRecipe(request: { path: string }): Recipe;
  parseRecipe(request: { text: string }): Recipe;
  recipeText(request: { recipe: Recipe }): string;
  /** `file` is where the text is or will be saved, and `offset` a place in the text. */
  reviewRecipe(request: { text: string; file: string; withModels: boolean }): RecipeReview;
  completeRecipe(request: { text: string; file: string; offset: number }): RecipeCompletions | null;
  hoverInRecipe(request: { text: string; offset: number }): RecipeHover | null;
  readPlan(request: { text: string; file: string }): Plan;
  /** The text with the edit made. */
  editPlan(request: { text: string; file: string; edit: PlanEdit }): string;
  /** What a model that we wrote records of how it was made; null for any other model. */
  storedMerge(request: { path: string }): Comparison | null;
  runRecipe(request: {
    recipe: Recipe;
    out: string;
    force: boolean;
    recipeFile?: string;
  }): RunReport;
  runFisher(request: FisherRequest): FisherReport;
  extractAdapter(request: ExtractionRequest): ExtractionReport;
  writeDenseModel(request: ExpertsRequest & { out: string }): ExpertsRunReport;
  /** Throws what running it would throw before any work. */
  checkRecipe(request: { recipe: Recipe }): void;
  exportBundle(request: BundleExportRequest): BundleExportReport;
  /** Removes what a killed run left beside this output. */
  sweepLeftovers(request: { out: string }): void;
}

/** A form gives each parameter one value, where a recipe may give gradients and filters. */
export type FormExpert = Omit<ExpertEntry, 'parameters'> & { parameters?: ParameterValues };

/** What the merge form starts with. */
export interface MergeDraft {
  base?: string;
  experts: FormExpert[];
  out: string;
}

/** What the form of a job on one model starts with. */
export interface ToolDraft {
  model: string;
  base?: string;
  out: string;
}

export interface ReworkDraft {
  kind: ReworkKind;
  model: string;
  data?: string;
  out: string;
}

export interface Comparison {
  subject: { path: string; label: string };
  references: { path: string; label: string; data?: string }[];
  /** The references are the experts that the subject was merged from. */
  merged?: boolean;
  base?: string;
  report?: Report | RunReport;
  /** The subject records all of this, so it can be read again. */
  stored?: boolean;
}

/** What a webview shows when it opens. */
export type PanelStart =
  | { panel: 'inspector'; path: string; tensor?: string }
  | { panel: 'merge' | 'conflicts'; draft: MergeDraft }
  | { panel: 'extraction'; draft: ToolDraft }
  | { panel: 'experts'; draft: ToolDraft }
  | { panel: 'rework'; draft: ReworkDraft }
  | { panel: 'plan'; out: string }
  | { panel: 'accuracy'; label: string; request: EvaluateRequest }
  | ({ panel: 'diff' } & Comparison);

/** Null when the user declines to replace an earlier output. */
export type RunResult = { output: string; seconds: number } | null;

export interface HostApi extends QueryApi {
  start(request: Nothing): PanelStart;
  pickModel(request: { title: string; except?: string[] }): string | null;
  pickExperts(request: { except: string[] }): FormExpert[];
  pickFisher(request: { expert: string }): string | null;
  pickData(request: { model: string }): string | null;
  pickFile(request: { title: string }): string | null;

  exportAccuracy(request: { report: AccuracyReport; format: ExportFormat }): void;
  /** Where an output path, as typed, leads. */
  resolveOutput(request: { out: string }): string;
  pickOutput(request: { current: string }): string | null;
  saveRecipe(request: { step: MergeStep }): void;
  runMerge(request: { step: MergeStep; out: string; seed?: number }): RunResult;
  /** Both take a recipe as JSON. The first runs it into a new output, and shows that in the diff. */
  openCandidate(request: { recipe: string; name: string }): void;
  saveCandidate(request: { recipe: string; name: string }): void;
  saveRework(request: Omit<ReworkRequest, 'out'>): void;
  runRework(request: Required<ReworkRequest>): RunResult;
  exportBundle(request: Omit<BundleExportRequest, 'force'>): RunResult;
  extractAdapter(request: Omit<ExtractionRequest, 'force'>): ExtractionReport | null;
  writeDenseModel(
    request: Omit<ExpertsRequest, 'force'> & { out: string },
  ): (ExpertsRunReport & { output: string }) | null;
  openModel(request: { path: string }): void;
  showStoredMerge(request: { path: string }): void;
  /** Starts a plan for quantizing this model. */
  editCompression(request: { path: string }): void;
}

/** What the host also answers for the page of a plan. */
export interface PlanApi {
  planState(request: Nothing): PlanState;
  editPlan(request: { edit: PlanEdit }): PlanState;
  undoPlan(request: Nothing): void;
  openPlanAsText(request: Nothing): void;
  /** Throws what running this step would throw before any work. */
  checkStep(request: { step: QuantizeStep }): void;
  /** Runs all of the recipe's steps, as they stand in the editor. */
  runPlan(request: { out: string }): RunResult;
  /** The Run Recipe command, which asks for the output. */
  runPlanAsRecipe(request: Nothing): void;
}

export interface WebviewApi {
  showTensor(request: { tensor: string }): void;
  showPlan(request: PlanState): void;
  filesChanged(request: Nothing): void;
}

/** The side of a channel that answers nothing. */
export type NoApi = Record<never, never>;
