// What fine-tuning and scoring the two models take.
import type { Context } from '../../../compute/context';
import type { Cost } from '../../learning';
import { Profile } from '../../training/profile';
import { CONTROLS, MOST_SWAPS } from './controls';
import type { Pair, Size } from './packing';
import type { Settings } from './settings';
import type { Side } from './side';
import type { Shared } from './tasks';

/** What a step takes however small it is, for each layer that it passes, in multiplications. */
const PER_LAYER = 3e6;

export interface Effort {
  /** Multiplications. */
  perExample: number;
  perStep: number;
  steps: number;
  trained: number;
}

export async function effortOf(
  sides: Pair<Side>,
  { data, indices }: Shared,
  { steps, batch_size: batchSize, subset_size: subsetSize }: Settings,
  context: Context,
): Promise<Pair<Effort>> {
  async function of(size: Size): Promise<Effort> {
    const { trainee, packing } = sides[size];
    const profile = await Profile.ofExamples(trainee, { data: data[size], indices }, context);
    const perExample = profile.multiplications(trainee.layers);
    const perStep =
      2 * Math.min(batchSize, subsetSize) * perExample + PER_LAYER * trainee.layers.length;
    return { perExample, perStep, steps, trained: packing.length };
  }
  return { small: await of('small'), large: await of('large') };
}

export function tuningCost({ perStep, steps, trained }: Effort, runs: number): Cost {
  return { multiplications: runs * steps * perStep, updates: runs * steps * trained };
}

export function scoringCost({ large }: Pair<Effort>, examples: number): Cost {
  return {
    multiplications: examples * (Object.keys(CONTROLS).length + MOST_SWAPS) * large.perExample,
  };
}
