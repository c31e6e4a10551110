// A merge that is already written, lined up again from the recipe that it records.
import { join } from 'node:path';
import { isFile, realPath } from '../../../checkpoint/files';
import { openCheckpoint } from '../../../checkpoint/open';
import type { Checkpoint } from '../../../checkpoint/types';
import { isFloat } from '../../../compute/dtypes';
import { readFloats } from '../../../graph/weights';
import type { MergeMethod } from '../../../methods/merge/define';
import { isLearned } from '../../../methods/merge/learned/define';
import { findMergeMethod } from '../../../methods/registry';
import { InputError } from '../../../protocol/errors';
import { RECIPE_METADATA_KEY, type MergeStep } from '../../../protocol/recipe';
import { HEAD_FILE } from '../../models';
import { DATA_OPTIONS } from '../../running/options';
import type { Body } from '../../running/runnable';
import type { MergedTensor } from '../lineup';
import { MERGE_OPTIONS } from '../options';
import { headPrefix, HEADS_FOLDER } from '../output';
import { planMerge, type MergePlan } from '../plan';
import { bodyMaker } from './trials';

/** The plan has the merge's lineup and options, which are the same for any method. */
export async function replan(
  output: Checkpoint,
): Promise<{ step: MergeStep; seed: number; plan: MergePlan } | undefined> {
  const text = output.metadata.get(RECIPE_METADATA_KEY);
  if (text === undefined) return undefined;
  const { steps, seed = 0 } = (await import('../../recipe/parse')).parseRecipe(text, output.path);
  const [{ merge: step }] = steps;
  // Quantizing changed more than the merged weights, so such a model runs as it is.
  if (!step || steps.some(({ quantize }) => quantize)) return undefined;
  // So does one whose layers or vocabulary are no longer those of its experts.
  if (step.slices || step.tokenizer) return undefined;
  const shared = [...MERGE_OPTIONS, ...DATA_OPTIONS].map(({ name }) => name);
  const parameters = Object.fromEntries(
    Object.entries(step.parameters ?? {}).filter(([name]) => shared.includes(name)),
  );
  const experts = step.experts.map(({ model, name }) => ({ model, name }));
  return {
    step,
    seed,
    plan: await planMerge({ method: 'linear', base: step.base, experts, parameters }),
  };
}

export function valuesIn(output: Checkpoint): (tensor: MergedTensor) => Float32Array {
  return ({ target }) => {
    const tensor = output.byName.get(target.name);
    if (tensor) return readFloats(tensor);
    throw new InputError(
      output.path,
      `It lacks "${target.name}", which its recipe merges.`,
      'Its inputs have changed since; merge them again.',
    );
  };
}

/** The output's values for an expert's tensors: the merged ones, and its head if the method changed that. */
export async function writtenBody(
  plan: MergePlan,
  position: number,
  output: Checkpoint,
  method: MergeMethod,
): Promise<Body> {
  const body = bodyMaker(plan, position)(valuesIn(output));
  if (!isLearned(method) || !method.changesHeads) return body;
  const { name, head, checkpoint } = plan.lineup.experts[position];
  const file = join(output.folder, HEADS_FOLDER, name, HEAD_FILE);
  const prefix = checkpoint === plan.lineup.template ? '' : headPrefix(name);
  const apart = prefix && isFile(file) ? await openCheckpoint(file) : undefined;
  return (tensor) => {
    if (!head.some((part) => part.tensor === tensor) || !isFloat(tensor.dtype)) return body(tensor);
    const kept = output.byName.get(prefix + tensor.name) ?? apart?.byName.get(tensor.name);
    if (kept) return readFloats(kept);
    throw new InputError(
      output.path,
      `It lacks the head of ${name}, which its method changed.`,
      'Merge again.',
    );
  };
}

/** The merged body for one of the output's own experts, if the merge kept a head for that expert. */
export async function mergedBodyFor(
  output: Checkpoint,
  expert: Checkpoint,
): Promise<Body | undefined> {
  // On another machine the recipe's paths lead nowhere, and the output is a model like any other.
  const found = await replan(output).catch((error: unknown) => {
    if (error instanceof InputError) return undefined;
    throw error;
  });
  const experts = found?.plan.lineup.experts ?? [];
  const position = experts.findIndex(
    ({ checkpoint, head }) =>
      head.length > 0 && realPath(checkpoint.path) === realPath(expert.path),
  );
  if (!found || position < 0) return undefined;
  const body = await writtenBody(found.plan, position, output, findMergeMethod(found.step.method));
  return ({ name }) => {
    const tensor = experts[position].checkpoint.byName.get(name);
    return tensor && body(tensor);
  };
}
