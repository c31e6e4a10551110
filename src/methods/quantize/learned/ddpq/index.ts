// DDPQ: a model that picks its activations' widths for each image, learned on images that it makes itself.
import { choice, count, IMAGE_SIZE, positive } from '../../../learning';
import { defineLearned, staticOnly } from '../define';

export interface DdpqParameters {
  dynamic: boolean;
  samples: number;
  image_steps: number;
  image_batch: number;
  patience: number;
  image_size?: number;
  soft_share: number;
  similar: number;
  similarity: 'dot' | 'cosine';
  label_weight: number;
  epochs: number;
  batch_size: number;
  learning_rate: number;
  selector_rate: number;
  cost_weight: number;
  cap: 'each' | 'mean';
}

export const ddpq = defineLearned<DdpqParameters>({
  id: 'ddpq',
  title: 'Bits for each image (DDPQ)',
  purpose:
    "For CNN classifiers, with no data: trains a small selector that gives each image's activations a bit more or less. It saves counted bit operations, and no time on a CPU.",
  citation:
    'Hong et al., "Difficulty, Diversity, and Plausibility: Dynamic Data-Free Quantization", WACV 2025',
  needs: { activations: true },
  defaults: { bits: 4, activation_bits: 4, symmetric: false, edge_bits: 8 },
  parameters: [
    {
      name: 'dynamic',
      help: 'Without the selector every image gets activation_bits, in an ordinary QDQ graph.',
      type: 'boolean',
      default: true,
    },
    count('samples', 'Images to make.', 8),
    count('image_steps', 'Steps for each batch of them.'),
    { ...count('image_batch', 'Images that are made at once.', 2), default: 64 },
    count('patience', "Steps without progress before the pixels' rate falls."),
    IMAGE_SIZE,
    {
      name: 'soft_share',
      help: 'The share of the images that lie between similar classes.',
      type: 'number',
      min: 0,
      max: 1,
      default: 0.5,
    },
    { ...count('similar', 'The classes that such an image lies between.', 2), default: 2 },
    choice('similarity', "How two classes' weights are compared.", ['dot', 'cosine']),
    {
      ...positive('label_weight', "The weight of an image's label beside the statistics."),
      default: 0.1,
    },
    count('epochs', 'Passes over the images in fine-tuning.'),
    count('batch_size', 'Images in a step of it.'),
    positive('learning_rate', 'Of the weights and the ranges. It falls to 0 by a cosine.'),
    { ...positive('selector_rate', "The selector's."), default: 1e-3 },
    {
      name: 'cost_weight',
      help: 'The weight of the loss on bit operations beyond the fixed-width model.',
      type: 'number',
      min: 0,
      default: 100,
    },
    choice('cap', 'Whether each image has to keep within that cost, or only their mean.', [
      'each',
      'mean',
    ]),
  ],
  presets: {
    quick: {
      samples: 512,
      image_steps: 200,
      patience: 20,
      epochs: 40,
      batch_size: 32,
      learning_rate: 1e-4,
    },
    paper: {
      samples: 5120,
      image_steps: 4000,
      patience: 100,
      epochs: 400,
      batch_size: 256,
      learning_rate: 1e-5,
    },
  },
  check: staticOnly('ddpq'),
  load: async () => (await import('./learn')).teach,
});
