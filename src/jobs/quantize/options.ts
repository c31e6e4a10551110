// The parameters that every quantization takes.
import { CALIBRATIONS, type Calibration } from '../../methods/quantize/model/observer';
import type { ParameterSpec, ParameterValues } from '../../protocol/methods';
import { OUTPUT_FORMATS, type OutputFormat } from '../../protocol/quantize';
import { SHARD_SIZE } from '../merge/options';
import {
  DATA_OPTIONS,
  SCORED_ON,
  TEST_SAMPLES,
  VAE_OPTIONS,
  type RunOptions,
} from '../running/options';

const BITS = { type: 'integer', min: 2, max: 8, slider: { min: 2, max: 8, step: 1 } } as const;

/** A rule may set these for some layers. */
export const LAYER_OPTIONS: ParameterSpec[] = [
  { name: 'bits', help: 'The width of a weight.', ...BITS, default: 8 },
  {
    name: 'granularity',
    help: "What shares a scale: a whole tensor, an output channel, or a group of a channel's weights.",
    type: 'text',
    choices: ['tensor', 'channel', 'group'],
    default: 'channel',
  },
  { name: 'group_size', help: 'The weights in a group.', type: 'integer', min: 2, default: 128 },
  {
    name: 'symmetric',
    help: 'Centre the grid on zero, so that it needs no zero point.',
    type: 'boolean',
    default: true,
  },
  {
    name: 'clip',
    help: 'The share of the range that the grid spans, up to 1, or mse for the share with the least squared error.',
    type: 'text',
    default: '1',
  },
  {
    name: 'sparsity',
    help: 'The share of the weights to zero first, the smallest. Embeddings and the last layer need a rule for that. It saves space only once the file is compressed.',
    type: 'number',
    min: 0,
    max: 0.999,
    slider: { min: 0, max: 0.95, step: 0.05 },
  },
];

export const QUANTIZE_OPTIONS: ParameterSpec[] = [
  {
    name: 'format',
    help: 'How the result is stored. By default it follows from the model, the output and the plan.',
    type: 'text',
    choices: [...OUTPUT_FORMATS],
  },
  {
    name: 'embedding_bits',
    help: 'The width of embedding tables, and of output layers tied to them.',
    ...BITS,
    default: 8,
  },
  { name: 'activation_bits', help: "Also quantize the layers' inputs, to this width.", ...BITS },
  {
    name: 'edge_bits',
    help: "The least width of the first and the last layer, of their inputs, and of the first one's output.",
    ...BITS,
  },
  {
    name: 'calibration',
    help: "How an activation's range is chosen: its extremes, a percentile, the least squared error, or the 99th percentile of the examples' extremes.",
    type: 'text',
    choices: [...CALIBRATIONS],
    default: 'mse',
  },
  {
    name: 'percentile',
    help: 'The percentile for that calibration.',
    type: 'number',
    above: 50,
    max: 100,
    default: 99.99,
  },
  {
    name: 'fold_batch_norm',
    help: 'Fold each BatchNorm into the layer before it, in ONNX outputs.',
    type: 'boolean',
    default: true,
  },
  {
    name: 'bias_correction',
    help: "Shift biases so that each layer's mean output is kept. Needs data.",
    type: 'boolean',
    default: false,
  },
  {
    name: 'size_mb',
    help: 'Choose bits per layer for the least damage within this many megabytes. Needs data.',
    type: 'number',
    above: 0,
  },
  {
    name: 'samples',
    help: 'Examples to calibrate on. By default 64, or 256 texts, or fewer if they are long.',
    type: 'integer',
    min: 1,
  },
  {
    name: 'scan_samples',
    help: 'Examples for a sensitivity scan. By default 32, or 64 texts, or fewer if they are long.',
    type: 'integer',
    min: 1,
  },
  TEST_SAMPLES,
  SCORED_ON,
  {
    name: 'latency',
    help: 'Time an ONNX result against the float model. By default with data, or for a model under 100 MB that is not float16 ONNX.',
    type: 'boolean',
  },
  SHARD_SIZE,
  ...DATA_OPTIONS,
  ...VAE_OPTIONS,
];

export type QuantizeParameters = ParameterValues &
  RunOptions &
  Omit<Calibration, 'activation_bits'> & {
    format?: OutputFormat;
    embedding_bits: number;
    activation_bits?: number;
    edge_bits?: number;
    fold_batch_norm: boolean;
    bias_correction: boolean;
    size_mb?: number;
    scan_samples?: number;
    test_samples: number;
    latency?: boolean;
    shard_size: number;
  };
