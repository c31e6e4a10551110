// The parameters that every pruning, distillation and adaptation takes.
import type { ReworkMethod } from '../../methods/rework';
import { optionsBeside, type ParameterSpec, type ParameterValues } from '../../protocol/methods';
import type { ModelFormat } from '../../protocol/model';
import { SHARD_SIZE } from '../merge/options';
import {
  DATA_OPTIONS,
  SCORED_ON,
  TEST_SAMPLES,
  VAE_OPTIONS,
  type RunOptions,
} from '../running/options';

export const REWORK_OPTIONS: ParameterSpec[] = [
  {
    name: 'format',
    help: "Of an output folder. By default the model's own, or ONNX where channels were removed.",
    type: 'text',
    choices: ['safetensors', 'onnx'],
  },
  TEST_SAMPLES,
  SCORED_ON,
  {
    name: 'latency',
    help: 'Time the result against the model. By default where their shapes differ.',
    type: 'boolean',
  },
  {
    name: 'latency_batch',
    help: 'Examples in the batch that is timed.',
    type: 'integer',
    min: 1,
    default: 1,
  },
  SHARD_SIZE,
  ...DATA_OPTIONS,
  ...VAE_OPTIONS,
];

/** A rule of a pruning may set these for some layers. */
export const SPARSITY_OPTIONS: ParameterSpec[] = [
  {
    name: 'sparsity',
    help: 'The share of their weights or channels that goes.',
    type: 'number',
    min: 0,
    max: 0.999,
  },
  { name: 'keep', help: 'Leave them whole.', type: 'boolean' },
];

export function specsOf(method: ReworkMethod): ParameterSpec[] {
  return [...method.parameters, ...optionsBeside(method, REWORK_OPTIONS)];
}

export type ReworkParameters = ParameterValues &
  RunOptions & {
    format?: ModelFormat;
    test_samples: number;
    latency?: boolean;
    latency_batch: number;
    shard_size: number;
  };
