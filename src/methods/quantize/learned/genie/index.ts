// GENIE: images from the BatchNorm statistics where there is no data, then rounding learned block by block.
import { defineLearned } from '../define';
import { whyNoImages } from '../synthesis/applicable';
import { DEFAULTS, PARAMETERS, PRESETS, type GenieParameters } from './parameters';

export const genie = defineLearned<GenieParameters>({
  id: 'genie',
  title: 'Learned rounding (GENIE)',
  purpose:
    'For 2 to 4 bits: learns which way each weight rounds and how large each step is, on your data or on images that it makes from the BatchNorm statistics.',
  citation: 'Jeon, Lee and Kim, "Genie: Show Me the Data for Quantization", CVPR 2023',
  needs: {},
  defaults: DEFAULTS,
  parameters: [
    ...PARAMETERS,
    {
      name: 'generator',
      help: "Make images through a generator. Without one the pixels are optimised, as in ZeroQ, the paper's baseline.",
      type: 'boolean',
      default: true,
    },
  ],
  presets: PRESETS,
  usesExamples: whyNoImages,
  load: async () => (await import('./learn')).teach,
});
