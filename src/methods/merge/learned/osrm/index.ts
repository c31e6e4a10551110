import { choice, count, positive } from '../../../learning';
import { BASE, defineLearned, SAMPLES } from '../define';
import type { OsrmParameters } from './learn';

export const osrm = defineLearned<OsrmParameters>({
  id: 'osrm',
  title: 'OSRM',
  purpose:
    "Starts a LoRA adapter for each expert's task in directions that the other tasks do not use, trains them from the base, and adds them.",
  citation:
    'Zhang and Zhou, "Unraveling LoRA Interference: Orthogonal Subspaces for Robust Model Merging", 2025',
  needs: { data: true, labels: true },
  parameters: [
    count('rank', 'Of each adapter.'),
    positive('lora_alpha', 'An adapter is scaled by this over its rank.'),
    choice(
      'avoid',
      "What an adapter starts clear of: the other tasks' mean activations, as in the paper; their full second moment; or nothing, for comparison.",
      ['means', 'moment', 'nothing'],
    ),
    {
      name: 'modules',
      help: 'The endings of the layers to adapt, separated by commas. By default the queries and values, or without attention every hidden linear layer.',
      type: 'text',
    },
    { ...SAMPLES, help: 'Examples per expert for its activations.', default: 100 },
    count(
      'steps',
      'Of training, for each expert. 0 writes only the starters and the interference report.',
      0,
    ),
    count('batch_size', 'Examples in a step.'),
    positive('learning_rate', 'It rises for 6% of the steps, then falls in a line.'),
    {
      name: 'lambda',
      help: 'Scales the summed adapters. Unset, it is tuned on the data.',
      type: 'number',
    },
  ],
  presets: {
    quick: { rank: 4, lora_alpha: 8, steps: 300, batch_size: 16, learning_rate: 2e-3 },
    paper: { rank: 8, lora_alpha: 16, steps: 3000, batch_size: 32, learning_rate: 4e-4 },
  },
  retrains: true,
  needsFolder: true,
  start: () => ({ method: BASE }),
  load: async () => (await import('./learn')).teach,
});
