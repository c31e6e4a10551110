// What each command does. Jobs are imported on demand, so that a quick command starts quickly.
import type { Context } from '../compute/context';
import { methodCatalog } from '../jobs/catalog';
import { openModel } from '../jobs/models';
import { InputError } from '../protocol/errors';
import { plural } from '../protocol/format';
import type { ParameterValues } from '../protocol/methods';
import { mergeRecipe, type Recipe } from '../protocol/recipe';
import {
  renderConflicts,
  renderDiff,
  renderMethods,
  renderModel,
  renderReport,
  renderTensor,
} from './render';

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
  const model = await openModel(path);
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

async function execute(
  recipe: Recipe,
  options: CommonOptions & { out: string },
  context: Context,
  recipeFile?: string,
): Promise<Output> {
  const { runRecipe } = await import('../jobs/run');
  const report = await runRecipe(
    { recipe, out: options.out, force: options.force ?? false, recipeFile },
    context,
  );
  return {
    json: report,
    text: () => renderReport(report, methodCatalog()),
    warnings: report.warnings,
  };
}

export interface MergeOptions extends CommonOptions {
  method: string;
  base?: string;
  out: string;
  fisher?: string[];
}

export function merge(models: string[], options: MergeOptions, context: Context): Promise<Output> {
  const { method, base, fisher = [], set: parameters, seed } = options;
  if (fisher.length > 0 && fisher.length !== models.length) {
    const problem = `It is given ${plural(fisher.length, 'time')} for ${plural(models.length, 'expert')}.`;
    throw new InputError('--fisher', problem, 'Give one Fisher file per expert, in order.');
  }
  const experts = models.map((model, index) => ({ model, fisher: fisher.at(index) }));
  return execute(mergeRecipe({ method, base, experts, parameters }, seed), options, context);
}

export async function run(
  file: string,
  options: CommonOptions & { out: string },
  context: Context,
): Promise<Output> {
  const { readRecipe } = await import('../jobs/recipe/read');
  const recipe = readRecipe(file);
  for (const { merge: step } of options.set ? recipe.steps : []) {
    step.parameters = { ...step.parameters, ...options.set };
    // What the command line sets holds for every expert, whatever the recipe gave each.
    for (const { parameters = {} } of step.experts)
      for (const name in options.set) delete parameters[name];
  }
  return execute({ ...recipe, seed: options.seed ?? recipe.seed }, options, context, file);
}

export function methods(options: CommonOptions): Output {
  rejectParameters('methods', options);
  const catalog = methodCatalog();
  const json = catalog.methods.map((method) => ({ ...method, options: catalog.mergeOptions }));
  return { json, text: () => renderMethods(catalog) };
}
