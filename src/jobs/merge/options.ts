// The parameters that every merge takes: how the models are lined up and how the result is stored.
import type { Dtype } from '../../compute/dtypes';
import type { ResolvedParameters } from '../../methods/parameters';
import { optionsBeside, type MethodInfo, type ParameterSpec } from '../../protocol/methods';
import { DATA_OPTIONS, FISHER_SAMPLES, SCORED_ON, TUNING_SAMPLES } from '../running/options';

export const OUTPUT_DTYPES: Record<string, Dtype | undefined> = {
  float32: 'F32',
  float16: 'F16',
  bfloat16: 'BF16',
};

export const SHARD_SIZE: ParameterSpec = {
  name: 'shard_size',
  help: 'The most bytes of tensors in one file of a folder output.',
  type: 'integer',
  min: 1,
  default: 5_000_000_000,
};

export const MERGE_OPTIONS: ParameterSpec[] = [
  {
    name: 'head',
    help: "Write the result as this expert's model, with its head, tensor names and config, instead of the base's.",
    type: 'text',
  },
  {
    name: 'heads',
    help: 'Modules to keep per expert although the base has them too, separated by commas; * matches anything.',
    type: 'text',
  },
  {
    name: 'vocabulary',
    help: "For an expert with another vocabulary size: keep the base's vocabulary, or refuse.",
    type: 'text',
    choices: ['base', 'refuse'],
    default: 'base',
  },
  {
    name: 'untie',
    help: "Where the base's output layer is its embedding and an expert's is not, merge the output layers too, as mergekit's recipes do. If false, the expert's is kept as its head.",
    type: 'boolean',
    default: false,
  },
  {
    name: 'out_dtype',
    help: "The type of the merged weights. By default the base's.",
    type: 'text',
    choices: Object.keys(OUTPUT_DTYPES),
  },
  SHARD_SIZE,
];

export const MERGE_DATA_OPTIONS = [FISHER_SAMPLES, TUNING_SAMPLES, SCORED_ON, ...DATA_OPTIONS];

/** What a method takes besides its own parameters. */
export function optionsOf(method: MethodInfo): ParameterSpec[] {
  return optionsBeside(method, [...MERGE_OPTIONS, ...MERGE_DATA_OPTIONS]);
}

export interface MergeOptions {
  head?: string;
  heads?: string;
  vocabulary: 'base' | 'refuse';
  untie?: boolean;
  out_dtype?: string;
  shard_size: number;
}

export function optionsIn(parameters: ResolvedParameters): MergeOptions {
  return Object.fromEntries(
    MERGE_OPTIONS.map(({ name }) => [name, parameters[name] || undefined]),
  ) as unknown as MergeOptions;
}
