// Declares a merge that runs the models. Its code is loaded only when it is used.
import type { MethodInfo, ParameterSpec } from '../../../protocol/methods';
import { choice, count, withPresets, type Presets } from '../../learning';
import type { ResolvedParameters } from '../../parameters';
import { defineMerge, type MergeMethod } from '../define';
import { weightedSum } from '../weighting';
import type { Teacher } from './lesson';

/** In place of a method: the base as it is. */
export const BASE = 'base';

export interface Start {
  /** A method that needs only weights, or `BASE`. */
  method: string;
  lambda?: number;
  /** A model that is merged already, which stands in for both. */
  model?: string;
}

interface Learning<Parameters> {
  /** The merge that it improves on, which also supplies every weight that it does not learn. */
  start(parameters: Parameters, experts: number): Start;
  load(): Promise<Teacher<Parameters>>;
  /** It holds one block at a time, so the model need not fit in memory. */
  blockwise?: boolean;
  /** It trains anew from the base, and takes only heads and data from the experts. */
  retrains?: boolean;
  /** It changes the experts' own heads. */
  changesHeads?: boolean;
  /** What it writes beside the model is the point of it. */
  needsFolder?: boolean;
  /** Whether the result is right only in linearised form. */
  isLinearised?(parameters: Parameters): boolean;
}

export type LearnedMethod = MergeMethod & Learning<ResolvedParameters>;

export function isLearned(method: MergeMethod): method is LearnedMethod {
  return method.learns === true;
}

export function defineLearned<Parameters>({
  presets,
  needs,
  parameters,
  settle,
  ...declaration
}: Learning<Parameters> &
  Pick<
    MergeMethod<Parameters>,
    'id' | 'title' | 'purpose' | 'citation' | 'parameters' | 'settle'
  > & {
    needs?: Pick<MethodInfo['needs'], 'data' | 'labels'>;
    presets: Presets;
  }): MergeMethod {
  return defineMerge<Parameters>({
    ...declaration,
    learns: true,
    needs: { base: true, fisher: false, experts: { min: 2 }, ...needs },
    parameters: withPresets(parameters, presets),
    space: 'changes',
    winner: 'largest',
    settle(given, experts, notes) {
      const { preset } = given as { preset: keyof Presets };
      const filled = { ...presets[preset], ...given };
      return settle?.(filled, experts, notes) ?? filled;
    },
    // For the conflict map, which has only the changes to go by.
    combine: (chunk) =>
      weightedSum(
        chunk,
        chunk.experts.pointers.map(() => 1),
      ),
  });
}

export const SAMPLES = count('samples', 'Examples per expert to learn from.');

/** The scale of the summed changes that the papers start from. */
export function usualScale(experts: number): number {
  return experts <= 2 ? 0.5 : 0.3;
}

export interface StartParameters {
  start: string;
  start_model?: string;
  lambda?: number;
}

export const START_PARAMETERS: ParameterSpec[] = [
  {
    ...choice('start', 'The merge to start from.', [
      'task_arithmetic',
      'ties',
      'median',
      'linear',
      'ace',
      'tsv',
      BASE,
    ]),
    prominent: true,
  },
  {
    name: 'start_model',
    help: 'Start from this model instead: a merge of the same experts, made in any way.',
    type: 'text',
  },
  {
    name: 'lambda',
    help: 'That of the starting merge. Unset, it is tuned on the data; without data, task arithmetic gets 0.5 for two experts and 0.3 for more.',
    type: 'number',
  },
];

export function chosenStart({ start, start_model: model, lambda }: StartParameters): Start {
  return { method: start, lambda, model };
}
