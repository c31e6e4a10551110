// What each command does. Jobs are imported on demand, so that a quick command starts quickly.
import type { Context } from '../compute/context';
import { handedOn } from '../jobs/auto/options';
import { methodCatalog } from '../jobs/catalog';
import { openAsStored } from '../jobs/models';
import { exportAccuracy } from '../protocol/accuracyText';
import { InputError } from '../protocol/errors';
import { plural } from '../protocol/format';
import type { RunReport } from '../protocol/merge';
import { optionsBeside, type ParameterValues } from '../protocol/methods';
import {
  mergeRecipe,
  quantizeRecipe,
  REWORK_KINDS,
  reworkRecipe,
  type LayerRule,
  type Recipe,
  type ReworkKind,
  type SparsityRule,
} from '../protocol/recipe';
import {
  renderAccuracy,
  renderConflicts,
  renderDiff,
  renderFisher,
  renderModel,
  renderReport,
  renderTensor,
} from './render';
import { renderBundleExport, renderRoutes } from './renderBundle';
import { renderExperts } from './renderExperts';
import { renderExtraction } from './renderLora';
import { renderMergeMethods, renderQuantizeMethods, renderReworkMethods } from './renderMethods';
import { complain } from './terminal';

export interface CommonOptions {
  json?: boolean;
  set?: ParameterValues;
  seed?: number;
  threads?: number;
  force?: boolean;
}

export interface Output {
  json: unknown;
  text(): string;
  warnings?: string[];
}

function rejectParameters(command: string, { set = {} }: CommonOptions): void {
  const [name] = Object.keys(set);
  if (name !== undefined)
    throw new InputError(
      `Parameter "${name}"`,
      `${command} takes no parameters.`,
      'Leave out --set.',
    );
}

export async function inspect(
  path: string,
  options: CommonOptions & { tensor?: string },
  context: Context,
): Promise<Output> {
  rejectParameters('inspect', options);
  const { summarize, tensorDetail } = await import('../jobs/inspect');
  const { infoOf } = await import('../analysis/tree');
  const model = await openAsStored(path);
  if (options.tensor !== undefined) {
    const detail = await tensorDetail(model, options.tensor, context);
    return { json: detail, text: () => renderTensor(detail) };
  }
  const summary = summarize(model);
  const tensors = model.tensors.map(infoOf);
  const json = { ...summary, metadata: Object.fromEntries(summary.metadata), tensors };
  return { json, text: () => renderModel(summary, tensors), warnings: summary.warnings };
}

export async function conflicts(
  experts: string[],
  options: CommonOptions & { base: string },
  context: Context,
): Promise<Output> {
  const { measureMerge } = await import('../jobs/merge/conflicts');
  const { tensorOutcome } = await import('../jobs/merge/outcome');
  const { checkOf, planMerge } = await import('../jobs/merge/plan');
  const plan = await planMerge({
    method: 'ties',
    base: options.base,
    experts: experts.map((model) => ({ model })),
    parameters: options.set,
  });
  const { preview, tensors: counted } = await measureMerge(plan, true, context);
  const tensors = counted.map(tensorOutcome);
  const { experts: matches, copied, notes, warnings } = checkOf(plan);
  if (experts.length === 1) notes.push('One expert has nothing to conflict with.');
  const agreement = preview.agreement.cells.map((row, first) =>
    row.map((cell, second) => (first === second ? 1 : (cell?.value ?? null))),
  );
  const json = {
    conflictRate: preview.conflictRate,
    experts: matches,
    agreement,
    tensors,
    copied,
    notes,
    warnings,
  };
  return { json, text: () => renderConflicts(preview, tensors, notes), warnings };
}

export async function diff(
  a: string,
  b: string,
  options: CommonOptions & { base?: string },
  context: Context,
): Promise<Output> {
  rejectParameters('diff', options);
  const { diffModels } = await import('../jobs/diff');
  const result = await diffModels({ a, b, base: options.base }, context);
  return { json: result, text: () => renderDiff(result, options.base !== undefined) };
}

export async function execute(
  recipe: Recipe,
  options: CommonOptions & { out: string },
  context: Context,
  recipeFile?: string,
): Promise<Output> {
  const { runRecipe } = await import('../jobs/run');
  const report = await runRecipe(
    {
      recipe,
      out: options.out,
      force: options.force ?? false,
      recipeFile,
      onForecast: (sentence) => complain('note', sentence),
    },
    context,
  );
  return outputOf(report);
}

export function outputOf(report: RunReport): Output {
  return {
    json: report,
    text: () => renderReport(report, methodCatalog()),
    warnings: [...(report.earlier ?? []), report].flatMap(({ warnings }) => warnings),
  };
}

export interface MergeOptions extends CommonOptions {
  method: string;
  base?: string;
  out: string;
  fisher?: string[];
  data?: string[];
  testData?: string[];
}

function oncePerExpert(
  flag: string,
  what: string,
  values: string[] | undefined,
  experts: number,
): string[] {
  if (values === undefined || values.length === experts) return values ?? [];
  const problem = `It is given ${plural(values.length, 'time')} for ${plural(experts, 'expert')}.`;
  throw new InputError(flag, problem, `Give one ${what} per expert, in order.`);
}

export function merge(models: string[], options: MergeOptions, context: Context): Promise<Output> {
  const { method, base, set: parameters, seed } = options;
  const fisher = oncePerExpert('--fisher', 'Fisher file', options.fisher, models.length);
  const data = oncePerExpert('--data', 'data set', options.data, models.length);
  const testData = oncePerExpert('--test-data', 'data set', options.testData, models.length);
  const experts = models.map((model, index) => ({
    model,
    fisher: fisher.at(index),
    data: data.at(index),
    test_data: testData.at(index),
  }));
  return execute(mergeRecipe({ method, base, experts, parameters }, seed), options, context);
}

export interface StepOptions extends CommonOptions {
  method: string;
  out: string;
  data?: string;
  testData?: string;
}

export function quantize(
  model: string,
  options: StepOptions,
  rules: LayerRule[],
  context: Context,
): Promise<Output> {
  const { method, data, testData, set: parameters, seed } = options;
  const layers = rules.length > 0 ? rules : undefined;
  return execute(
    quantizeRecipe({ model, method, data, test_data: testData, parameters, layers }, seed),
    options,
    context,
  );
}

export function rework(
  kind: ReworkKind,
  model: string,
  options: StepOptions & { student?: string },
  rules: SparsityRule[],
  context: Context,
): Promise<Output> {
  const { method, student, data, testData, set: parameters, seed } = options;
  const layers = rules.length > 0 ? rules : undefined;
  const step = { model, student, method, data, test_data: testData, parameters, layers };
  return execute(reworkRecipe(kind, step, seed), options, context);
}

export async function evaluate(
  model: string,
  options: CommonOptions & { data: string; against?: string; format?: 'csv' | 'md' },
  context: Context,
): Promise<Output> {
  const started = performance.now();
  const { evaluateModel } = await import('../jobs/running/evaluate');
  const report = await evaluateModel(
    { model, data: options.data, against: options.against, parameters: options.set },
    context,
  );
  const [
    {
      metric,
      result,
      samples,
      expert,
      delta,
      interval,
      prr,
      top5,
      agreement,
      klDivergence,
      cosine,
      changedCount,
      changed,
      sampling,
    },
  ] = report.tasks;
  const comparison = expert !== null && {
    reference: expert,
    delta,
    interval,
    prr,
    agreement,
    klDivergence,
    cosine,
    changedCount,
    changed,
  };
  const json = {
    metric,
    value: result,
    samples,
    top5,
    sampling,
    ...comparison,
    notes: report.notes,
    seconds: (performance.now() - started) / 1000,
  };
  return {
    json,
    text: () =>
      options.format ? exportAccuracy(report, options.format).trimEnd() : renderAccuracy(report),
  };
}

export async function fisher(
  model: string,
  options: CommonOptions & { data: string; out: string },
  context: Context,
): Promise<Output> {
  const { runFisher } = await import('../jobs/running/fisher');
  const { data, out, force = false, set: parameters } = options;
  const report = await runFisher({ model, data, out, force, parameters }, context);
  return { json: report, text: () => renderFisher(report) };
}

export async function extractLora(
  model: string,
  {
    base,
    out,
    force = false,
    set: parameters,
    seed,
  }: CommonOptions & { base: string; out: string },
  context: Context,
): Promise<Output> {
  const { extractAdapter } = await import('../jobs/lora/extract');
  const report = await extractAdapter({ model, base, out, force, parameters, seed }, context);
  return { json: report, text: () => renderExtraction(report), warnings: report.warnings };
}

export async function experts(
  model: string,
  { base, out, force, set: parameters }: CommonOptions & { base?: string; out?: string },
  context: Context,
): Promise<Output> {
  const { analyseExperts } = await import('../jobs/experts/analyse');
  const report = await analyseExperts({ model, base, out, force, parameters }, context);
  return { json: report, text: () => renderExperts(report), warnings: report.warnings };
}

export async function route(
  bundle: string,
  { data, set: parameters }: CommonOptions & { data: string },
  context: Context,
): Promise<Output> {
  const { routeExamples } = await import('../jobs/bundle/route');
  const report = await routeExamples({ bundle, data, parameters }, context);
  return { json: report, text: () => renderRoutes(report) };
}

export async function exportBundle(
  bundle: string,
  options: CommonOptions & { out: string; expert?: string[] },
  context: Context,
): Promise<Output> {
  rejectParameters('export-bundle', options);
  const { out, expert: experts = [], force = false } = options;
  const report = await (
    await import('../jobs/bundle/export')
  ).exportBundle({ bundle, experts, out, force }, context);
  return { json: report, text: () => renderBundleExport(report) };
}

export function methods(options: CommonOptions): Output {
  rejectParameters('methods', options);
  const catalog = methodCatalog();
  const json = [
    ...catalog.methods.map((method) => ({
      ...method,
      options: optionsBeside(method, [...catalog.mergeOptions, ...catalog.dataOptions]),
    })),
    ...catalog.quantizeMethods.map((method) => ({
      ...method,
      options: [...catalog.layerOptions, ...catalog.quantizeOptions],
    })),
    ...catalog.reworkMethods.map((method) => ({
      ...method,
      options: optionsBeside(method, catalog.reworkOptions),
    })),
    ...catalog.automatic.map((method) => ({ ...method, options: handedOn(method) })),
  ];
  return {
    json,
    text: () =>
      [
        renderMergeMethods(catalog),
        renderQuantizeMethods(catalog),
        renderReworkMethods(catalog, REWORK_KINDS),
      ].join('\n\n'),
  };
}
