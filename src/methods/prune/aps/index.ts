// APS: a search for each layer's width, in which all candidates draw on one pool of weights.
import { choice, count, positive } from '../../learning';
import { MULTIPLE } from '../../model/channels/widths';
import { defineRework } from '../../rework';
import { COMPUTE, RECOVERY, spareOf, type Recovering, type Thinning } from '../parameters';

export interface ApsParameters extends Pick<Thinning, 'spare' | 'multiple'>, Recovering {
  compute: number;
  sharing: 'transitional' | 'ordinal' | 'independent';
  candidates: number;
  samples: number;
  warmup_steps: number;
  search_steps: number;
  search_batch: number;
  reward_batch: number;
  pool_rate: number;
  controller_rate: number;
  entropy: number;
  tau?: number;
  alpha: number;
  beta: number;
  finalists: number;
}

export const aps = defineRework<ApsParameters>({
  id: 'aps',
  kind: 'prune',
  title: 'Width search (APS)',
  purpose:
    'Searches how many channels each layer should keep under a compute budget, and fine-tunes the narrow model that wins.',
  citation:
    'Bai, "Network Compression and Architecture Search in Deep Learning", PhD thesis, 2021, chapter 6',
  needs: { data: true },
  parameters: [
    { ...COMPUTE, help: 'The share of the multiply-adds to keep, at most.', default: 0.5 },
    choice(
      'sharing',
      "How a layer's widths share weights: less and less (APS-T), fully throughout (APS-O), or not at all (APS-I).",
      ['transitional', 'ordinal', 'independent'],
    ),
    {
      ...count('candidates', 'Widths for each layer, in even steps up to its own.', 2),
      max: 16,
      default: 4,
    },
    count('samples', 'Examples for the search. A fifth of them give the rewards.', 5),
    count('warmup_steps', 'Steps that train the pool at widths drawn evenly.', 0),
    { ...count('search_steps', 'Steps at widths that the controller draws.', 4), prominent: true },
    count('search_batch', 'Examples in each of those steps.'),
    count('reward_batch', 'Held-out examples behind each reward.'),
    { ...positive('pool_rate', "SGD's, for the pool."), default: 0.01 },
    { ...positive('controller_rate', "Adam's, for the controller."), default: 0.02 },
    {
      name: 'entropy',
      help: 'The weight of the bonus that keeps the controller exploring.',
      type: 'number',
      min: 0,
      default: 0.004,
    },
    {
      ...positive(
        'tau',
        'How fast transitional sharing falls. By default 0.7 / search_steps, so that it falls over most of the search.',
      ),
      max: 0.02,
    },
    {
      name: 'alpha',
      help: 'The reward is the accuracy times cost / budget to this power, within the budget.',
      type: 'number',
      min: -10,
      max: 10,
      default: 0,
    },
    {
      name: 'beta',
      help: 'The same power beyond the budget.',
      type: 'number',
      min: -10,
      max: 0,
      default: -0.1,
    },
    {
      ...count(
        'finalists',
        'Of the likeliest networks, so many nearest the budget are scored, and the best wins. 1 is as in the thesis.',
      ),
      max: 16,
      default: 4,
    },
    spareOf('last', 'first_and_last'),
    MULTIPLE,
    ...RECOVERY,
  ],
  presets: {
    quick: {
      samples: 20_000,
      warmup_steps: 300,
      search_steps: 700,
      search_batch: 32,
      reward_batch: 128,
      recovery_steps: 1000,
    },
    paper: {
      samples: 50_000,
      warmup_steps: 30_000,
      search_steps: 60_000,
      search_batch: 256,
      reward_batch: 256,
      recovery_steps: 20_000,
      recovery_samples: 50_000,
      batch_size: 256,
    },
  },
  load: async () => (await import('./plan')).plan,
});
