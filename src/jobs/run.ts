// Everything that writes a model comes through here, from the editor and from the command line.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  checkDestination,
  destinationOf,
  RECIPE_FILE,
  REPORT_FILE,
  writeAtomically,
  type Destination,
} from '../checkpoint/staging';
import type { Context } from '../compute/context';
import { inlinePool } from '../compute/pool';
import type { AccuracyReport } from '../protocol/accuracy';
import type { RunReport } from '../protocol/merge';
import type { Recipe } from '../protocol/recipe';
import { prepareChain } from './chain';
import { guardInputs } from './inputGuard';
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

async function prepareRecipe(
  recipe: Recipe,
  destination: Destination,
  context: Context,
): Promise<Writing> {
  const writing = await prepareChain(recipe, destination, context);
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
