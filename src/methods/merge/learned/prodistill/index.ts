import { count, positive } from '../../../learning';
import { defineLearned, SAMPLES, usualScale } from '../define';
import type { ProDistillParameters } from './learn';

export const prodistill = defineLearned<ProDistillParameters>({
  id: 'prodistill',
  title: 'ProDistill',
  purpose:
    'Learns how much of each expert every single weight takes, block by block, from a few unlabelled examples.',
  citation:
    'Xu, Li and Zhang, "Scalable Model Merging with Progressive Layer-wise Distillation", 2025',
  needs: { data: true },
  parameters: [
    SAMPLES,
    count('epochs', 'Passes over the examples, for each block.'),
    count('batch_size', 'Examples in a step, shared evenly among the experts.'),
    positive('learning_rate', 'By default 0.01 for text encoders, and otherwise 0.1.'),
    {
      name: 'lambda',
      help: 'Where the coefficients start, and the scale of the changes outside the blocks. By default 0.5 for two experts, and 0.3 for more.',
      type: 'number',
    },
  ],
  presets: {
    quick: { samples: 64, epochs: 10, batch_size: 16 },
    paper: { samples: 64, epochs: 100, batch_size: 32 },
  },
  blockwise: true,
  settle: (parameters, experts) => ({
    ...parameters,
    lambda: parameters.lambda ?? usualScale(experts),
  }),
  start: ({ lambda }) => ({ method: 'task_arithmetic', lambda }),
  load: async () => (await import('./learn')).teach,
});
