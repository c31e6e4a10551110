// VAEM: a VAE's decoder is trained toward the likelihood itself, and its encoder only proposes.
import type { VaeOptions } from '../../../evaluate/vae/anatomy';
import { choice, count, positive } from '../../learning';
import { defineRework } from '../../rework';

export interface VaemParameters extends VaeOptions {
  objective: 'vaem' | 'vae' | 'iwae';
  draws: number;
  plain_draws: number;
  annealing: number;
  keep: 'best' | 'last';
  samples: number;
  steps: number;
  batch_size: number;
  learning_rate: number;
}

export const vaem = defineRework<VaemParameters>({
  id: 'vaem',
  kind: 'adapt',
  advanced: true,
  title: 'Continue a VAE (VAEM)',
  purpose:
    "Trains a variational autoencoder's decoder toward the true likelihood by annealed importance-sampling EM, also on data with missing entries. The prior is N(0, I).",
  citation:
    'Dongha Kim, "Deep learning methodologies for semi-supervised and unsupervised cases", 2019',
  needs: { data: true },
  defaults: { task: 'vae' },
  parameters: [
    {
      ...choice(
        'objective',
        'vaem, or a baseline that trains both halves together: vae on the ELBO, iwae on the importance-weighted bound.',
        ['vaem', 'vae', 'iwae'],
      ),
      prominent: true,
    },
    {
      ...count(
        'draws',
        'Draws of z for each example in a step. For vaem, those that are weighted (m).',
      ),
      default: 10,
    },
    {
      ...count(
        'plain_draws',
        "For vaem: the unweighted draws (m'), and those of the encoder's step. A baseline decodes as often with draws + 2 * plain_draws.",
      ),
      default: 1,
    },
    {
      name: 'annealing',
      help: 'For vaem: the share of the steps over which alpha rises from 0 to 1. At 0 it is 1 throughout.',
      type: 'number',
      min: 0,
      max: 1,
      default: 0.5,
    },
    choice(
      'keep',
      'The weights with the best log-likelihood on the held-out examples, or the last.',
      ['best', 'last'],
    ),
    count('samples', 'Examples to learn from. A fifth of them, and at most 256, are held out.', 5),
    { ...count('steps', 'Steps of training.'), prominent: true },
    count('batch_size', 'Examples in a step.'),
    positive('learning_rate', "Adam's, for both halves."),
  ],
  presets: {
    quick: { samples: 20_000, steps: 2000, batch_size: 32, learning_rate: 0.0001 },
    paper: { samples: 50_000, steps: 100_000, batch_size: 100, learning_rate: 0.0005 },
  },
  load: async () => (await import('./plan')).plan,
});
