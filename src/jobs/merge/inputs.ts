// Opens a step's models and lines them up, by token and by slice where the step says so.
import type { Checkpoint } from '../../checkpoint/types';
import type { MergeMethod } from '../../methods/merge/define';
import { InputError } from '../../protocol/errors';
import type { MergeStep } from '../../protocol/recipe';
import { RecentCache } from '../cache';
import { cacheKey, openModel, openModels } from '../models';
import { checkMergeable } from './align';
import type { Lineup, MergeInputs } from './lineup';
import type { MergeOptions } from './options';
import { lineUpSlices, type OpenSlice } from './slices';
import { lineUpWithHeads } from './untying';

// Moving a slider changes the parameters but not the lineup, which is the part that reads files.
const lineups = new RecentCache<Lineup>(4);

/** Data, Fisher values and an expert's head all belong to its own layers and tokens. */
function checkReshapable({ slices, tokenizer, experts }: MergeStep, options: MergeOptions): void {
  const section = slices ? 'slices' : 'a tokenizer section';
  if (
    (slices ?? tokenizer) &&
    experts.some(({ data, test_data, fisher }) => data ?? test_data ?? fisher)
  )
    throw new InputError(
      'The recipe',
      `An expert's data or Fisher file cannot be used with ${section}.`,
      'Remove them, and score the result with an evaluate step.',
    );
  if (slices && options.head !== undefined)
    throw new InputError(
      'The recipe',
      'With slices, the head comes from the last one.',
      'Leave head unset.',
    );
}

async function openSlices(
  { slices = [], base }: MergeStep,
  inputs: MergeInputs,
): Promise<OpenSlice[]> {
  const known = [...(inputs.base ? [inputs.base] : []), ...inputs.experts];
  const open = async (path: string): Promise<Checkpoint> => {
    const model = await openModel(path, inputs.base);
    if (!known.some((other) => other.path === model.path)) known.push(model);
    return known.find((other) => other.path === model.path) ?? model;
  };
  const opened: OpenSlice[] = [];
  for (const { sources, base: own = base } of slices) {
    const slice: OpenSlice = { base: own === undefined ? undefined : await open(own), sources: [] };
    for (const { model, layer_range: range } of sources)
      slice.sources.push({ model: await open(model), range });
    opened.push(slice);
  }
  return opened;
}

export async function openLineup(
  step: MergeStep,
  method: MergeMethod,
  options: MergeOptions,
): Promise<Lineup> {
  checkReshapable(step, options);
  const basePath = step.base ?? step.slices?.find(({ base }) => base)?.base;
  const base = basePath === undefined ? undefined : await openModel(basePath);
  // Until every Fisher file is there, as in a preview before they are computed, all weigh the same.
  const fisherFiles = step.experts.flatMap(({ fisher }) => fisher ?? []);
  const inputs: MergeInputs = {
    base,
    experts: await openModels(
      step.experts.map(({ model }) => model),
      base,
    ),
    names: step.experts.map(({ name }) => name),
    fisher:
      method.needs.fisher && fisherFiles.length === step.experts.length
        ? await openModels(fisherFiles)
        : undefined,
  };
  if (!step.slices && !step.tokenizer && step.chat_template === undefined) {
    const models = [base, ...inputs.experts, ...(inputs.fisher ?? [])];
    const key = cacheKey(
      models,
      inputs.names,
      options.head,
      options.heads,
      options.vocabulary,
      options.untie,
    );
    return lineups.remember(key, () => lineUpWithHeads(inputs, options));
  }

  const slices = await openSlices(step, inputs);
  const otherBases = slices.flatMap((slice) =>
    slice.base && slice.base !== base ? slice.base : [],
  );
  const others = [...new Set([...inputs.experts, ...otherBases])];
  for (const model of [...(base ? [base] : []), ...others]) checkMergeable(model);
  const tokenizer =
    step.tokenizer || step.chat_template !== undefined
      ? await (await import('./tokenizer')).retokenize(step, base, others)
      : undefined;
  const viewOf = (model: Checkpoint): Checkpoint => tokenizer?.views.get(model) ?? model;
  const matched = { ...inputs, base: base && viewOf(base), experts: inputs.experts.map(viewOf) };
  const matchedSlices = slices.map((slice) => ({
    base: slice.base && viewOf(slice.base),
    sources: slice.sources.map(({ model, range }) => ({ model: viewOf(model), range })),
  }));
  const lineup = step.slices
    ? lineUpSlices(matched, matchedSlices, method, options)
    : lineUpWithHeads(matched, options);
  return {
    ...lineup,
    inputs: { ...lineup.inputs, otherBases },
    tokenizer,
    configEdits: { ...lineup.configEdits, ...tokenizer?.configEdits },
    charts: [...lineup.charts, ...(tokenizer?.charts ?? [])],
    notes: [...lineup.notes, ...(tokenizer?.notes ?? [])],
    warnings: [...lineup.warnings, ...(tokenizer?.warnings ?? [])],
  };
}
