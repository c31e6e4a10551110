// The parameters of the loop that DCIL and KQP share.
import type { ParameterSpec } from '../../../protocol/methods';
import { choice, count, positive, type Presets } from '../../learning';

export interface Timing {
  steps: number;
  ramp: number;
  period: number;
  learning_rate: number;
  early_drop: boolean;
  exchange: number;
  warmup: number;
}

export interface Looping extends Timing {
  samples: number;
  batch_size: number;
  temperature: number;
  optimiser: 'momentum' | 'nesterov' | 'adam';
  weight_decay: number;
}

export const THESIS =
  'Kim, "A Study on Deep Model Compression by Refining Gradients and Explicit Regularization", PhD thesis, 2022';

export function loopingWith(...optimisers: Looping['optimiser'][]): ParameterSpec[] {
  const advice = optimisers.includes('adam')
    ? ' Transformers need adam, at a learning_rate from 0.00005 to 0.001.'
    : '';
  return [
    count('samples', 'Examples to learn from. A fifth of them are held out.', 5),
    { ...count('steps', 'Steps of training.', 4), prominent: true },
    count('batch_size', 'Examples in a step.'),
    {
      ...positive('ramp', 'The share of the steps over which the sparsity rises.'),
      max: 0.95,
      default: 0.75,
    },
    { ...count('period', 'Steps from one choice of the mask to the next.'), default: 16 },
    {
      name: 'exchange',
      help: "How much each path learns from the other's logits, beside the labels.",
      type: 'number',
      min: 0,
      default: 1,
    },
    { ...positive('temperature', 'Both sets of logits are divided by it.'), default: 2 },
    {
      name: 'warmup',
      help: 'The share of the steps before that exchange begins.',
      type: 'number',
      min: 0,
      max: 1,
    },
    choice('optimiser', `How gradients become steps. The momentum is 0.9.${advice}`, optimisers),
    positive('learning_rate', 'It falls to a tenth when the ramp ends.'),
    {
      name: 'early_drop',
      help: 'Also divide the rate by 10 two thirds into the ramp.',
      type: 'boolean',
    },
    { name: 'weight_decay', help: 'Pulls all weights toward zero.', type: 'number', min: 0 },
  ];
}

export const PRESETS: Presets = {
  quick: {
    samples: 20_000,
    steps: 1000,
    batch_size: 64,
    warmup: 0,
    learning_rate: 0.01,
    early_drop: false,
    weight_decay: 0,
  },
  // 300 epochs of 50,000 examples, the first 70 without the exchange.
  paper: {
    samples: 62_500,
    steps: 117_000,
    batch_size: 128,
    warmup: 0.233,
    optimiser: 'nesterov',
    learning_rate: 0.2,
    early_drop: true,
    weight_decay: 0.0001,
  },
};

export const USUAL = { weights: 0.8, channels: 0.3 };
