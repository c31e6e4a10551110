// Checks a merge step in full, from headers and a few samples, before any work starts.
import type { Tensor } from '../../checkpoint/types';
import { sum } from '../../compute/spans';
import type { MergeMethod } from '../../methods/merge/define';
import {
  parameterError,
  resolveParameters,
  type ResolvedParameters,
} from '../../methods/parameters';
import { findMergeMethod } from '../../methods/registry';
import { InputError } from '../../protocol/errors';
import { plural } from '../../protocol/format';
import type { ExpertMatch, MergeCheck } from '../../protocol/merge';
import type { MergeStep } from '../../protocol/recipe';
import { RecentCache } from '../cache';
import { cacheKey, openModel, openModels } from '../models';
import type { AlignedExpert, HeadTensor } from './align';
import { lineUp, type Lineup, type MergeInputs } from './lineup';
import { MERGE_DATA_OPTIONS, MERGE_OPTIONS, optionsIn, type MergeOptions } from './options';

export interface MergePlan {
  method: MergeMethod;
  parameters: ResolvedParameters;
  options: MergeOptions;
  seed: number;
  lineup: Lineup;
  notes: string[];
  warnings: string[];
}

// Moving a slider changes the parameters but not the lineup, which is the part that reads files.
const lineups = new RecentCache<Lineup>(4);

function chooseMethod(step: MergeStep, notes: string[], warnings: string[]): MergeMethod {
  const asked = findMergeMethod(step.method);
  const fail = (problem: string, advice: string): never => {
    throw new InputError(`Method "${asked.id}"`, problem, advice);
  };
  if (step.experts.length === 0)
    fail('There is no expert to merge.', 'Name at least one fine-tuned model.');
  if (asked.needs.base && step.base === undefined)
    fail(
      'It needs the base model.',
      'Name the model that the experts were fine-tuned from, with --base.',
    );

  const { min, max = Infinity } = asked.needs.experts ?? { min: 1 };
  if (step.experts.length < min || step.experts.length > max)
    fail(
      `It merges ${min === max ? 'exactly' : 'at least'} ${plural(min, 'expert')}${asked.needs.base ? ' besides the base' : ''}, not ${step.experts.length}.`,
      'Change the models, or choose another method.',
    );

  const files = step.experts.filter(({ fisher }) => fisher !== undefined).length;
  if (!asked.needs.fisher) {
    if (files > 0) notes.push(`${asked.title} does not use the Fisher files.`);
    return asked;
  }
  const supplied = step.experts.filter(({ fisher, data }) => (fisher ?? data) !== undefined).length;
  if (supplied === step.experts.length) return asked;
  if (supplied > 0 || !asked.withoutFisher) {
    fail(
      `It has ${plural(files, 'Fisher file')} for ${plural(step.experts.length, 'expert')}.`,
      'Give each expert a Fisher file (--fisher) or labelled data (--data), in their order.',
    );
  }
  const substitute = findMergeMethod(asked.withoutFisher ?? '');
  warnings.push(
    `There are no Fisher values, so every expert counts equally and the result is a ${substitute.title.toLowerCase()}.`,
  );
  return substitute;
}

export async function planMerge(step: MergeStep, seed = 0): Promise<MergePlan> {
  const notes: string[] = [];
  const warnings: string[] = [];
  const method = chooseMethod(step, notes, warnings);
  const own = step.experts.map((expert) => expert.parameters ?? {});
  const given = resolveParameters(
    step.method,
    [...method.parameters, ...MERGE_OPTIONS, ...MERGE_DATA_OPTIONS],
    step.parameters ?? {},
    own,
  );
  const parameters = method.settle?.(given, step.experts.length, notes) ?? given;
  const options = optionsIn(parameters);

  // Until every Fisher file is there, as in a preview before they are computed, all weigh the same.
  const fisherFiles = step.experts.flatMap(({ fisher }) => fisher ?? []);
  const inputs: MergeInputs = {
    base: step.base === undefined ? undefined : await openModel(step.base),
    experts: await openModels(step.experts.map(({ model }) => model)),
    names: step.experts.map(({ name }) => name),
    fisher:
      method.needs.fisher && fisherFiles.length === step.experts.length
        ? await openModels(fisherFiles)
        : undefined,
  };
  const models = [inputs.base, ...inputs.experts, ...(inputs.fisher ?? [])];
  const key = cacheKey(models, inputs.names, options.head, options.heads, options.vocabulary);
  const lineup = await lineups.remember(key, () => lineUp(inputs, options));
  if (method.needs.fisher && !inputs.fisher)
    notes.push(
      'Fisher values are computed from the data when the merge runs. Until then, the preview weighs the experts equally.',
    );
  if (options.out_dtype && lineup.template.format === 'onnx') {
    throw parameterError('out_dtype', "An ONNX graph fixes its weights' types.", 'Leave it unset.');
  }
  return {
    method,
    parameters,
    options,
    seed,
    lineup,
    notes: [...notes, ...lineup.notes],
    warnings: [...warnings, ...lineup.warnings],
  };
}

export function headTensorName({ tensor, fromRow }: HeadTensor): string {
  return fromRow === undefined ? tensor.name : `${tensor.name}.extra_rows`;
}

function matchOf({
  name,
  checkpoint,
  counterparts,
  head,
  absent,
  similarity,
}: AlignedExpert): ExpertMatch {
  return {
    name,
    path: checkpoint.path,
    matched: counterparts.size,
    renamed: [...counterparts].filter(([ours, theirs]) => ours.name !== theirs.name).length,
    head: head.map(headTensorName),
    absent: absent.map(nameOf),
    similarity,
  };
}

function nameOf({ name }: Tensor): string {
  return name;
}

export function checkOf({ method, parameters, lineup, notes, warnings }: MergePlan): MergeCheck {
  return {
    method: method.id,
    parameters,
    base: lineup.inputs.base?.path ?? null,
    experts: lineup.experts.map(matchOf),
    mergedTensors: lineup.merged.length,
    mergedWeights: sum(lineup.merged.map(({ base }) => base.count)),
    copied: lineup.copied.map(nameOf),
    notes,
    warnings,
  };
}
