// Checks a merge step in full, from headers and a few samples, before any work starts.
import type { Tensor, TensorSource } from '../../checkpoint/types';
import { sum } from '../../compute/numbers';
import type { MergeMethod } from '../../methods/merge/define';
import { isLearned } from '../../methods/merge/learned/define';
import { parameterError, type ResolvedParameters } from '../../methods/parameters';
import { InputError } from '../../protocol/errors';
import type { ExpertMatch, MergeCheck } from '../../protocol/merge';
import type { MergeStep } from '../../protocol/recipe';
import type { AlignedExpert, HeadTensor } from './align';
import { chooseMethod, countsBase, withSliceExperts } from './choice';
import { forecastOf } from './forecast';
import { openLineup } from './inputs';
import { COUNTS_DOUBLE, type Lineup, type MergedTensor } from './lineup';
import { optionsIn, type MergeOptions } from './options';
import { resolveByTensor, resolveFixed, variesByTensor } from './settings';
import { withoutVarying } from './variation';

export interface MergePlan {
  method: MergeMethod;
  /** Those that are the same for every tensor. */
  parameters: ResolvedParameters;
  /** Set where gradients, filters or slices give each tensor its own. */
  byTensor?: Map<MergedTensor, ResolvedParameters>;
  options: MergeOptions;
  seed: number;
  lineup: Lineup;
  /** Once a method has learned: the values that it gives, and the merge that makes the others. */
  learned?: { given: Map<MergedTensor, TensorSource>; start?: MergePlan };
  /** What it will take, where that is worth saying before the work. It is among the notes too. */
  forecast?: string;
  solvingSeconds?: number;
  notes: string[];
  warnings: string[];
}

export async function planMerge(asked: MergeStep, seed = 0): Promise<MergePlan> {
  const step = withSliceExperts(asked);
  const notes: string[] = [];
  const warnings: string[] = [];
  const method = chooseMethod(step, notes, warnings);
  const varies = variesByTensor(step);
  if (method.learns && (varies || step.tokenizer))
    throw new InputError(
      `Method "${method.id}"`,
      'It runs the experts as they are, so it takes no slices, gradients, filters or tokenizer section.',
      'Give each parameter one value.',
    );
  const given = resolveFixed(step, method, notes);
  const fixed = varies ? given : (method.settle?.(given, step.experts.length, notes) ?? given);
  const options = optionsIn(fixed);

  const lineup = await openLineup(step, method, options);
  if (method.needs.fisher && !lineup.inputs.fisher)
    notes.push(
      'Fisher values are computed from the data when the merge runs. Until then, the preview weighs the experts equally.',
    );
  if (options.out_dtype && lineup.template.format === 'onnx') {
    throw parameterError('out_dtype', "An ONNX graph fixes its weights' types.", 'Leave it unset.');
  }
  const base = lineup.experts.find(({ checkpoint }) => checkpoint === lineup.inputs.base);
  // A method that trains anew may be given the base for every task.
  const retrains = isLearned(method) && method.retrains;
  if (base && !countsBase(method) && !retrains)
    warnings.push(`${base.name} is the base itself, so it brings no change of its own.`);
  const byTensor = varies ? resolveByTensor(step, method, lineup, { notes, warnings }) : undefined;
  const { scope, cost, seconds } = forecastOf({ method, parameters: fixed, byTensor, lineup });
  return {
    method,
    forecast: cost,
    solvingSeconds: seconds,
    parameters: byTensor ? withoutVarying(fixed, byTensor) : fixed,
    byTensor,
    options,
    seed,
    lineup,
    notes: [...notes, ...[scope, cost].filter((note) => note !== undefined), ...lineup.notes],
    warnings: [
      ...warnings,
      ...lineup.warnings.filter((text) => !(retrains && text.endsWith(COUNTS_DOUBLE))),
    ],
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
