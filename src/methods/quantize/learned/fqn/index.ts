// FQN: every weight and activation at 4 bits, with frozen BatchNorm, percentile ranges and a range per channel.
import type { ParameterSpec } from '../../../../protocol/methods';
import { choice, count, positive } from '../../../learning';
import { defineLearned, staticOnly } from '../define';

export interface CalibrationParameters {
  gamma: number;
  output_bits: number;
  samples: number;
  batch_size: number;
}

export interface FqnParameters extends CalibrationParameters {
  calibration_batches: number;
  steps: number;
  learning_rate: number;
  largest_norm: number;
  loss: 'labels' | 'outputs';
}

const SHARED = {
  citation: 'Li et al., "Fully Quantized Network for Object Detection"',
  needs: { data: true, activations: true },
  defaults: { bits: 4, activation_bits: 4, symmetric: false },
};

const RANGES: ParameterSpec[] = [
  {
    name: 'gamma',
    help: "The quantile at which an activation's range ends; 1 takes its extremes.",
    type: 'number',
    above: 0.5,
    max: 1,
    default: 0.999,
  },
  {
    ...count(
      'output_bits',
      "The width of the model's outputs, whose ranges are their extremes.",
      2,
    ),
    max: 8,
  },
];

export const fqn = defineLearned<FqnParameters>({
  ...SHARED,
  id: 'fqn',
  title: 'Fully quantized fine-tuning (FQN)',
  purpose:
    'For detectors and other CNNs: fine-tunes with all weights and activations at 4 bits, steadied by frozen BatchNorm statistics and ranges that are fixed from percentiles.',
  parameters: [
    ...RANGES,
    count('samples', 'Examples to learn from. A fifth of them are held out.', 5),
    { ...count('calibration_batches', 'The batches that ranges are taken from.'), default: 20 },
    count('steps', 'Steps of fine-tuning.', 4),
    { ...count('batch_size', 'Examples in a step.'), default: 32 },
    positive('learning_rate', 'It stays the same throughout.'),
    {
      ...positive(
        'largest_norm',
        'A longer gradient is shortened to this. Frozen statistics can make it very long.',
      ),
      default: 1,
    },
    choice(
      'loss',
      "Learn from the labels where there are any, or always from the float model's outputs.",
      ['labels', 'outputs'],
    ),
  ],
  presets: {
    quick: { output_bits: 8, samples: 2048, steps: 600, learning_rate: 0.001 },
    paper: { output_bits: 4, samples: 50_000, steps: 40_000, learning_rate: 0.004 },
  },
  check: staticOnly('fqn'),
  load: async () => (await import('./learn')).teach,
});

export const fqnCalibration = defineLearned<CalibrationParameters>({
  ...SHARED,
  id: 'fqn_calibration',
  title: "FQN's calibration only",
  purpose:
    "Sets FQN's percentile ranges and per-channel grids, and trains nothing. The paper's accuracy comes from the fine-tuning that this leaves out.",
  parameters: [
    ...RANGES,
    count('samples', 'Examples that ranges are taken from.'),
    { ...count('batch_size', 'Examples that run at once.'), default: 8 },
  ],
  presets: { quick: { output_bits: 8, samples: 128 }, paper: { output_bits: 4, samples: 640 } },
  check: staticOnly('fqn_calibration'),
  load: async () => (await import('./calibrate')).teach,
});
