// SADAG: GENIE on examples whose gradients are typical of their neighbours, and unlike each other.
import { count, positive } from '../../../learning';
import { defineLearned } from '../define';
import { DEFAULTS, PARAMETERS, PRESETS, type GenieParameters } from '../genie/parameters';
import { whyNoImages } from '../synthesis/applicable';

export interface SadagParameters extends GenieParameters {
  refine_steps: number;
  radius: number;
  zeta: number;
  diversity: number;
  matching: number;
  pool: number;
}

export const sadag = defineLearned<SadagParameters>({
  id: 'sadag',
  title: 'Sharpness-aware images (SADAG)',
  purpose:
    "For classifiers at 2 to 3 bits: refines GENIE's images by their gradients before rounding is learned. With data, it picks the most telling examples instead.",
  citation:
    'Hoang Anh Dung et al., "Sharpness-Aware Data Generation for Zero-shot Quantization", ICML 2024',
  needs: {},
  defaults: DEFAULTS,
  parameters: [
    count('refine_steps', 'Steps of refinement for each batch of images.'),
    positive('radius', "How far an image's neighbour lies in the latent space."),
    {
      name: 'zeta',
      help: 'The cosine up to which two gradients count as unlike.',
      type: 'number',
      min: 0,
      max: 1,
      default: 0.1,
    },
    {
      name: 'diversity',
      help: 'The weight of the loss that keeps the gradients apart.',
      type: 'number',
      min: 0,
      default: 1,
    },
    {
      name: 'matching',
      help: "That of the loss that matches each to its worst neighbour's.",
      type: 'number',
      min: 0,
      default: 1,
    },
    {
      ...count('pool', 'With data: the examples that are picked from.', 2),
      max: 4096,
      default: 1000,
    },
    ...PARAMETERS,
  ],
  presets: {
    quick: { ...PRESETS.quick, refine_steps: 40, radius: 1 },
    paper: { ...PRESETS.paper, refine_steps: 500, radius: 2 },
  },
  usesExamples: whyNoImages,
  load: async () => (await import('./learn')).teach,
});
