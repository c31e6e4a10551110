// Everything that writes a model comes through here, from the editor and from the command line.
import { cpSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  checkDestination,
  destinationOf,
  RECIPE_FILE,
  REPORT_FILE,
  writeAtomically,
  type Destination,
} from '../checkpoint/staging';
import type { Checkpoint } from '../checkpoint/types';
import type { Context } from '../compute/context';
import { inlinePool } from '../compute/pool';
import { isLearned } from '../methods/merge/learned/define';
import { findMergeMethod } from '../methods/registry';
import type { AccuracyReport } from '../protocol/accuracy';
import { InputError } from '../protocol/errors';
import type { Report, RunReport } from '../protocol/merge';
import type { QuantizeStep, Recipe } from '../protocol/recipe';
import { HEADS_FOLDER } from './merge/output';
import { prepareMerge } from './merge/run';
import { guardInputs } from './inputGuard';
import { openModel } from './models';
import { orderOfSteps } from './recipe/order';
import { resolvePaths } from './recipe/paths';
import type { Writing } from './writing';

export interface RunRequest {
  recipe: Recipe;
  out: string;
  force: boolean;
  /** The file the recipe came from, which the output must not replace. */
  recipeFile?: string;
  onForecast?(sentence: string): void;
}

async function prepareQuantization(
  step: QuantizeStep,
  model: Checkpoint,
  recipe: Recipe,
  destination: Destination,
  context: Context,
): Promise<Writing> {
  return (await import('./quantize/run')).prepareQuantization(
    step,
    model,
    recipe,
    destination,
    context,
  );
}

/** The merged model lies in the scratch folder for as long as it is being quantized. */
async function prepareWriting(
  recipe: Recipe,
  destination: Destination,
  context: Context,
): Promise<Writing> {
  const { merge, quantize } = orderOfSteps(recipe);
  if (!merge)
    return prepareQuantization(
      quantize,
      await openModel(quantize.model),
      recipe,
      destination,
      context,
    );
  if (!quantize) return prepareMerge(merge, recipe, destination, context);

  const method = findMergeMethod(merge.method);
  if (isLearned(method) && method.needsFolder)
    throw new InputError(
      'The recipe',
      `${method.title} writes more than a model, and quantizing would keep only that.`,
      'Quantize its output in a recipe of its own.',
    );
  const merging = await prepareMerge(merge, recipe, { ...destination, kind: 'folder' }, context);
  if (merging.hasHeadFiles && destination.kind !== 'folder')
    throw new InputError(
      destination.path,
      "One quantized file cannot hold the experts' own heads.",
      'Name a folder, or set head to the expert whose model it should be.',
    );
  const trial = await prepareQuantization(quantize, merging.template, recipe, destination, context);
  return {
    bytes: merging.bytes + trial.bytes,
    forecast: [merging.forecast, trial.forecast].filter(Boolean).join(' ') || undefined,
    finish: merging.finish,
    inputs: [...merging.inputs, ...trial.inputs],
    template: merging.template,
    async write(path, context, scratch) {
      mkdirSync(scratch);
      const earlier = [await merging.write(scratch, context, `${scratch}-merge`)];
      const merged = await openModel(scratch);
      const quantizing = await prepareQuantization(quantize, merged, recipe, destination, context);
      const report = await quantizing.write(path, context, `${scratch}-quantize`);
      quantizing.finish?.();
      if (existsSync(join(scratch, HEADS_FOLDER)))
        cpSync(join(scratch, HEADS_FOLDER), join(path, HEADS_FOLDER), { recursive: true });
      return { ...report, model: 'the merge', earlier } as Report;
    },
  };
}

async function prepareRecipe(
  recipe: Recipe,
  destination: Destination,
  context: Context,
): Promise<Writing> {
  const writing = await prepareWriting(recipe, destination, context);
  const { evaluations: steps } = orderOfSteps(recipe);
  if (steps.length === 0) return writing;
  const { prepareEvaluation } = await import('./running/step');
  const evaluations: Awaited<ReturnType<typeof prepareEvaluation>>[] = [];
  for (const step of steps) evaluations.push(await prepareEvaluation(step, writing.template));
  return {
    ...writing,
    inputs: [...writing.inputs, ...evaluations.flatMap(({ inputs }) => inputs)],
    async write(path, context, scratch) {
      const report = await writing.write(path, context, scratch);
      const found: AccuracyReport[] = [];
      for (const evaluation of evaluations) found.push(await evaluation.run(path, context));
      return { ...report, evaluations: found };
    },
  };
}

/** Throws whatever running it into a new output would throw before any work. Returns its forecast. */
export async function checkRecipe(
  recipe: Recipe,
  context: Context = { pool: inlinePool },
  out = 'output',
): Promise<string | null> {
  const resolved = resolvePaths(recipe, [process.cwd()]);
  return (await prepareRecipe(resolved, destinationOf(out, false), context)).forecast ?? null;
}

export async function runRecipe(
  { recipe: given, out, force, recipeFile, onForecast }: RunRequest,
  context: Context,
): Promise<RunReport> {
  const started = performance.now();
  context.pool.warmUp?.();
  const recipe = resolvePaths(given, [process.cwd()]);
  const destination = destinationOf(out, force);
  const chain = await prepareRecipe(recipe, destination, context);
  checkDestination(destination, [...chain.inputs, ...(recipeFile ? [recipeFile] : [])]);
  // Not the recipe, which has been read, and may be open in the editor.
  const checkInputs = guardInputs(chain.inputs);
  if (chain.forecast) onForecast?.(chain.forecast);
  const report = await writeAtomically(
    destination,
    chain.bytes,
    context.signal,
    async (path, scratch) => {
      const written = await chain.write(path, context, scratch);
      checkInputs();
      if (destination.kind === 'folder') {
        const { recipeText } = await import('./recipe/text');
        writeFileSync(join(path, RECIPE_FILE), recipeText(recipe));
        // Times differ from run to run, and the same recipe gives the same bytes.
        writeFileSync(
          join(path, REPORT_FILE),
          `${JSON.stringify({ ...written, latency: undefined })}\n`,
        );
      }
      context.onProgress?.({ stage: 'Writing to disk', fraction: 1 });
      return written;
    },
  );
  chain.finish?.();
  return {
    bytes: chain.bytes,
    ...report,
    output: destination.path,
    seconds: (performance.now() - started) / 1000,
  };
}
