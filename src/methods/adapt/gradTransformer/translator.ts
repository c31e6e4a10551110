// A finished translator: the transformer, and the pairs that the two references are made from.
import type { Context } from '../../../compute/context';
import { Session } from '../../../graph/session';
import type { Weights } from '../../../graph/types';
import { generate, networkOf } from './network';
import { both, type Pair } from './packing';
import { ridge } from './ridge';
import { scaled, unscaled, type Scaling } from './scaling';
import type { Settings } from './settings';
import type { Shadow } from './shadows';
import type { Side } from './side';

export interface Translator {
  settings: Settings;
  sides: Pair<Side>;
  scalings: Pair<Scaling>;
  weights: Weights;
  /** Of the training pairs. */
  shadows: Shadow[];
  tasks: string[];
}

export type Translations = Record<'transformer' | 'ridge' | 'mean', Float32Array>;

/** Steps 7 and 8, by each of the three translators. */
export async function translate(
  { settings, sides, scalings, weights, shadows }: Translator,
  updates: Float32Array[],
  context: Context,
): Promise<Translations[]> {
  const packings = both((size) => sides[size].packing);
  const inputs = updates.map((x) => scaled(x, packings.small.blocks, scalings.small));
  const session = await Session.ofGraph(networkOf(packings, settings), weights, context.pool.size);
  const generated = await session.use(() => generate(session, inputs, packings.large, context));
  const linear = await ridge(shadows, updates, context);
  return generated.map((values, at) => ({
    transformer: unscaled(values, packings.large.blocks, scalings.large),
    ridge: linear[at],
    mean: scalings.large.mean,
  }));
}
