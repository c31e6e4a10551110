import { choice, count, positive } from '../../../learning';
import { BASE, chosenStart, defineLearned, START_PARAMETERS } from '../define';
import type { FdaParameters } from './learn';

export const fda = defineLearned<FdaParameters>({
  id: 'fda',
  title: 'Functional dual anchors',
  purpose:
    "Invents inputs for each block that stand for an expert's change, and trains the merge to imitate the expert on them. It needs no data.",
  citation: 'Shi, Wen and Liu, "Model Merging with Functional Dual Anchors", 2025',
  parameters: [
    ...START_PARAMETERS,
    choice('init', 'What anchors start as: small noise, or rows of the fine-tuned matrices.', [
      'gaussian',
      'weights',
    ]),
    { ...positive('sigma', 'The deviation of that noise.'), default: 0.01 },
    count('anchors', 'Anchors for each expert and block.'),
    count(
      'tokens',
      "Tokens in an anchor. Unset in the paper preset: an image's own, or 5 for text.",
    ),
    count('anchor_steps', 'Steps that shape the anchors.'),
    { ...positive('anchor_rate', 'Their learning rate.'), default: 0.01 },
    count('steps', 'Steps that train each block. By default 100, or 300 from the base.'),
    positive('learning_rate', 'Of those steps. By default 0.01, or 5e-5 from the base.'),
    choice(
      'distance',
      'How outputs are compared. Auto is the cosine in a transformer, and otherwise the squared error.',
      ['auto', 'cosine', 'squared'],
    ),
    {
      name: 'reuse',
      help: 'The output of an earlier merge, whose anchors serve the experts of the same name.',
      type: 'text',
    },
  ],
  presets: {
    quick: { anchors: 32, tokens: 5, anchor_steps: 200 },
    paper: { anchors: 64, anchor_steps: 1200, steps: 400 },
  },
  blockwise: true,
  settle(parameters) {
    const fromBase = parameters.start === BASE && parameters.start_model === undefined;
    const usual = fromBase
      ? { steps: 300, learning_rate: 5e-5 }
      : { steps: 100, learning_rate: 0.01 };
    return { ...usual, ...parameters };
  },
  start: chosenStart,
  load: async () => (await import('./learn')).teach,
});
