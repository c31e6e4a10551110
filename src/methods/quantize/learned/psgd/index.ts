// PSGD: fine-tuning in float that slows the weights which lie near their target, so that they gather there.
import { choice, count, positive } from '../../../learning';
import type { Calibration } from '../../model/observer';
import { defineLearned } from '../define';

export interface PsgdParameters extends Omit<Calibration, 'activation_bits'> {
  target: 'grid' | 'zero';
  sparsity: number;
  strength?: number;
  tolerance: number;
  samples: number;
  steps: number;
  batch_size: number;
  learning_rate: number;
}

export const psgd = defineLearned<PsgdParameters>({
  id: 'psgd',
  title: 'Fine-tune toward the grid (PSGD)',
  purpose:
    'Fine-tunes in float with gradients scaled by how far each weight is from its grid point, or from zero, so that plain rounding or pruning then does little harm.',
  citation:
    'Kim, "A Study on Deep Model Compression by Refining Gradients and Explicit Regularization", PhD thesis, 2022, chapter 4',
  needs: { data: true },
  defaults: { bits: 4, edge_bits: 8 },
  fixed: { granularity: 'tensor', symmetric: true },
  // Weights that were not trained toward a grid need a fine one.
  fixedBy: ({ target }) => (target === 'zero' ? { bits: 8 } : {}),
  parameters: [
    {
      ...choice(
        'target',
        'Where the weights gather: on the grid, or at zero for pruning, which stores them in 8 bits.',
        ['grid', 'zero'],
      ),
      prominent: true,
    },
    {
      name: 'sparsity',
      help: 'For pruning: the share of each layer that is zeroed, apart from the first and the last.',
      type: 'number',
      above: 0,
      max: 0.999,
      default: 0.8,
    },
    {
      name: 'strength',
      help: 'The size of the scaled gradients; 0 is plain SGD. By default the largest of 10, 4 and 1 that leaves held-out accuracy intact.',
      type: 'number',
      min: 0,
    },
    {
      name: 'tolerance',
      help: 'The points of accuracy that count as intact.',
      type: 'number',
      min: 0,
      default: 1,
    },
    count('samples', 'Examples to learn from. A fifth of them are held out.', 5),
    count('steps', 'Steps of fine-tuning.', 4),
    { ...count('batch_size', 'Examples in a step.'), default: 64 },
    positive('learning_rate', 'It falls to a tenth for the last quarter.'),
  ],
  presets: {
    quick: { samples: 4096, steps: 1000, learning_rate: 0.001 },
    paper: { samples: 50_000, steps: 12_000, learning_rate: 0.001 },
  },
  load: async () => (await import('./learn')).teach,
});
