// From the trained controller and pool to one narrow network.
import type { Weights } from '../../../graph/types';
import type { Channels, Narrowing } from '../../model/channels';
import { accuracyOn, trainsNorms, withNormsMeasured } from '../../training/fineTuning';
import { likeliest, type Listed } from './beam';
import { withProjection } from './projection';
import type { Search } from './search';

const LISTED = 16;

export interface Finalist extends Listed {
  /** On all held-out examples. */
  accuracy: number;
}

export interface Finals {
  finalists: Finalist[];
  winner: Finalist;
  network: { weights: Weights; narrowing: Narrowing };
}

/** With the pool's kernels, and statistics of its own. */
async function networkOf(
  { choice }: Listed,
  channels: Channels,
  search: Search,
): Promise<Finals['network']> {
  const { original, pool, training, parameters, context } = search;
  const kernels = await withProjection(pool.pooled, context, ({ toKernels }) =>
    toKernels(pool.weights, pool.basesFor(choice)),
  );
  const kept = pool.keptBy(choice);
  const narrowing = channels.narrowing(kept);
  const weights = channels.slice(new Map([...original.weights, ...kernels]), kept);
  if (!trainsNorms(narrowing.graph, Math.min(parameters.search_batch, parameters.reward_batch)))
    return { weights, narrowing };
  const loaded = { path: original.path, graph: narrowing.graph, weights };
  return {
    weights: await withNormsMeasured(
      loaded,
      training.map(({ feeds }) => feeds),
      context,
    ),
    narrowing,
  };
}

export async function holdFinals(channels: Channels, search: Search): Promise<Finals> {
  const { original, space, controller, held, parameters, meter, context } = search;
  meter.begin('Scoring the finalists');
  const nearest = likeliest(controller.probabilities(), space.costOf, parameters.compute, LISTED)
    .sort((a, b) => b.cost - a.cost)
    .slice(0, parameters.finalists);
  const finalists: Finalist[] = [];
  let best: Omit<Finals, 'finalists'> | undefined;
  for (const listed of nearest) {
    const network = await networkOf(listed, channels, search);
    const accuracy = await accuracyOn(
      { ...original, ...network, graph: network.narrowing.graph },
      held,
      context,
    );
    const finalist = { ...listed, accuracy };
    finalists.push(finalist);
    if (!best || accuracy > best.winner.accuracy) best = { winner: finalist, network };
  }
  if (!best) throw new Error('No network is within the budget.');
  return { finalists, ...best };
}
