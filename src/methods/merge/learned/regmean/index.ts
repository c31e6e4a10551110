import { defineLearned, SAMPLES } from '../define';
import type { RegMeanParameters } from './learn';

export const regmean = defineLearned<RegMeanParameters>({
  id: 'regmean',
  title: 'RegMean',
  purpose:
    "Gives each layer the weights whose outputs are nearest to every expert's, on that expert's examples.",
  citation:
    'Jin et al., "Dataless Knowledge Fusion by Merging Weights of Language Models", 2023; solving convolutions too is our extension',
  needs: { data: true },
  parameters: [
    SAMPLES,
    {
      name: 'off_diagonal',
      help: "Scales the products of different inputs, the paper's alpha. Lower is safer with few examples.",
      type: 'number',
      min: 0,
      max: 1,
      default: 0.9,
    },
  ],
  presets: { quick: { samples: 256 }, paper: { samples: 16_000 } },
  blockwise: true,
  start: () => ({ method: 'linear' }),
  load: async () => (await import('./learn')).teach,
});
