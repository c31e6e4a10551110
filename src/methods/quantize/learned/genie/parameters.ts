import type { ParameterSpec } from '../../../../protocol/methods';
import { count, IMAGE_SIZE, positive, type Presets } from '../../../learning';

export const PARAMETERS: ParameterSpec[] = [
  count('samples', 'Examples to learn from, or images to make.', 2),
  count('steps', 'Steps for each block.'),
  count('batch_size', 'Examples in each of those steps.'),
  positive('rounding_rate', 'The learning rate of the rounding.'),
  positive('step_rate', "That of the steps' logarithms."),
  {
    name: 'penalty',
    help: 'How hard each weight is pushed to round one way.',
    type: 'number',
    above: 0,
    default: 1,
  },
  {
    name: 'learn_steps',
    help: "Learn the weights' steps. Without that it is QDrop, the paper's baseline.",
    type: 'boolean',
    default: true,
  },
  count('image_steps', 'Steps for each batch of images.'),
  count('image_batch', 'Images that are made at once.', 2),
  count('latent_size', "The size of an image's latent vector."),
  count(
    'generator_width',
    "Channels of the generator's first feature map. The second has half.",
    2,
  ),
  count('patience', "Steps without progress before the latents' rate falls."),
  {
    name: 'swing',
    help: 'Shift the input of strided convolutions at random while images are made.',
    type: 'boolean',
    default: true,
  },
  IMAGE_SIZE,
];

export const PRESETS: Presets = {
  quick: {
    samples: 256,
    steps: 1000,
    batch_size: 32,
    rounding_rate: 0.02,
    step_rate: 0.001,
    image_steps: 300,
    image_batch: 64,
    latent_size: 64,
    generator_width: 16,
    patience: 30,
  },
  paper: {
    samples: 1024,
    steps: 20_000,
    batch_size: 32,
    rounding_rate: 0.001,
    step_rate: 0.001,
    image_steps: 4000,
    image_batch: 128,
    latent_size: 256,
    generator_width: 128,
    patience: 100,
  },
};

export const DEFAULTS = { bits: 4, symmetric: false, edge_bits: 8 };

export interface GenieParameters {
  samples: number;
  steps: number;
  batch_size: number;
  rounding_rate: number;
  step_rate: number;
  penalty: number;
  learn_steps: boolean;
  generator?: boolean;
  image_steps: number;
  image_batch: number;
  latent_size: number;
  generator_width: number;
  patience: number;
  swing: boolean;
  image_size?: number;
}
