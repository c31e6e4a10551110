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
import type { Report, RunReport } from '../protocol/merge';
import type { Recipe } from '../protocol/recipe';
import { recipeOfEntry } from '../protocol/search';
import { prepareChain } from './chain';
import { guardInputs } from './inputGuard';
import { writeParts } from './learning/parts';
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

/** A recipe that has been checked, with a place for its output. */
export interface Job {
  recipe: Recipe;
  destination: Destination;
  chain: Writing;
  started: number;
}

export async function openJob(
  { recipe: given, out, force, recipeFile }: RunRequest,
  context: Context,
): Promise<Job> {
  const started = performance.now();
  context.pool.warmUp?.();
  const recipe = resolvePaths(given, [process.cwd()]);
  const destination = destinationOf(out, force);
  const chain = await prepareRecipe(recipe, destination, context);
  checkDestination(destination, [...chain.inputs, ...(recipeFile ? [recipeFile] : [])]);
  return { recipe, destination, chain, started };
}

/** Times differ from run to run, and the same recipe gives the same bytes. */
function withoutTimes(report: Report): Report {
  const { search, earlier } = report;
  return {
    ...report,
    ...('latency' in report && { latency: undefined }),
    search: search && {
      ...search,
      entries: search.entries.map((entry) => ({ ...entry, seconds: undefined })),
    },
    earlier: earlier?.map(withoutTimes),
  };
}

async function writeRecords(folder: string, recipe: Recipe, report: Report): Promise<void> {
  const { recipeText } = await import('./recipe/text');
  writeFileSync(join(folder, RECIPE_FILE), recipeText(recipe));
  writeFileSync(join(folder, REPORT_FILE), `${JSON.stringify(withoutTimes(report))}\n`);
  const candidates = [...(report.earlier ?? []), report].flatMap(({ search }) =>
    (search?.entries ?? []).flatMap(({ label, step }) =>
      search && step
        ? {
            file: `step-${search.position + 1}-${label.replace(/[^\w.=]+/g, '-')}.yaml`,
            bytes: Buffer.from(recipeText(recipeOfEntry(recipe, search, step))),
          }
        : [],
    ),
  );
  writeParts(folder, candidates);
}

/** `onDisk` are the bytes of the output that have been written already. */
export async function publish(
  { recipe, destination, chain, started }: Job,
  context: Context,
  onDisk = 0,
): Promise<RunReport> {
  // Not the recipe, which has been read, and may be open in the editor.
  const checkInputs = guardInputs(chain.inputs);
  const report = await writeAtomically(
    destination,
    chain.bytes - onDisk,
    context.signal,
    async (path, scratch) => {
      const written = await chain.write(path, context, scratch);
      checkInputs();
      if (destination.kind === 'folder') await writeRecords(path, recipe, written);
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

export async function runRecipe(request: RunRequest, context: Context): Promise<RunReport> {
  const job = await openJob(request, context);
  if (job.chain.forecast) request.onForecast?.(job.chain.forecast);
  return publish(job, context);
}
