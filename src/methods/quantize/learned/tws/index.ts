// TWS: ternary training, an exact split of each ternary layer into two binary ones, and training of those.
import { choice, count, positive } from '../../../learning';
import { lastLayerOf } from '../../../model/layers';
import { defineLearned, staticOnly } from '../define';

export interface TwsParameters {
  mean_bits: number;
  split: boolean;
  gain: 'per_weight' | 'total';
  samples: number;
  steps: number;
  batch_size: number;
  learning_rate: number;
  later_rate: number;
}

export const tws = defineLearned<TwsParameters>({
  id: 'tws',
  title: 'Ternary weight splitting (TWS)',
  purpose:
    'For 1 or 2 bits a weight: trains a ternary model against the float one, splits each layer exactly into two binary ones, trains on, and packs the signs.',
  citation:
    'Bai, "Network Compression and Architecture Search in Deep Learning", PhD thesis, 2021, chapter 5',
  needs: { data: true },
  defaults: { bits: 2, format: 'qdq' },
  fixed: { bits: 2, granularity: 'tensor', symmetric: true },
  storesLevels: true,
  // The nodes that unpack a layer, and its share of their table.
  addedBytes: () => 1500,
  spares: lastLayerOf,
  parameters: [
    {
      name: 'mean_bits',
      help: 'The size budget. At 2 every layer is split; below that only those that gain most are, and the others are binary.',
      type: 'number',
      min: 1,
      max: 2,
      default: 2,
      prominent: true,
    },
    {
      name: 'split',
      help: 'Without the split, the last stage goes on training ternary weights.',
      type: 'boolean',
      default: true,
    },
    choice(
      'gain',
      "What the budget is spent by: a layer's gain per weight, as in the source, or its whole gain.",
      ['per_weight', 'total'],
    ),
    count('samples', 'Examples to learn from.'),
    count('steps', 'Steps in each of the three stages.', 2),
    count('batch_size', 'Examples in a step.'),
    positive('learning_rate', 'Of the first stage, on the hidden states.'),
    positive('later_rate', 'Of the two stages on the logits.'),
  ],
  presets: {
    quick: { samples: 1024, steps: 200, batch_size: 8, learning_rate: 1e-4, later_rate: 5e-5 },
    paper: { samples: 8192, steps: 1536, batch_size: 32, learning_rate: 5e-5, later_rate: 2e-5 },
  },
  check: staticOnly('tws'),
  load: async () => (await import('./learn')).teach,
});
