// Fine-tunes a whole model by SGD in a few legs, so that an interrupted run loses at most one.
import type { Context } from '../../compute/context';
import { pause } from '../../compute/pause';
import { randomFrom, reshuffled, seedFor } from '../../compute/random';
import { split, whole } from '../../compute/spans';
import { blaming, Session } from '../../graph/session';
import type { Feeds, Graph, Value, Weights } from '../../graph/types';
import { train, type Training } from '../../train/loop';
import { thinned, type LossMeter } from '../../train/meter';
import { sgd, type Optimiser } from '../../train/optimisers';
import type { Points } from '../charts';
import { entriesOf, weightsIn, type Stage } from '../learning';

export const LEGS = 4;
const MOMENTUM = 0.9;

export interface Journey<Measure> extends Pick<
  Training,
  'path' | 'graph' | 'weights' | 'objective' | 'steps' | 'slack' | 'yardstick' | 'largestNorm'
> {
  /** Tells its stages from those of another in the same job. */
  name: string;
  title: string;
  seed: number;
  trainable: Value[];
  nesterov?: boolean;
  rateOf(weight: Value, step: number): number;
  /** For a weight whose gradient is changed before the update. */
  wrap?(weight: Value, optimiser: Optimiser): Optimiser | undefined;
  /** The batches of a leg, which it goes through in a random order. */
  feeds(leg: number, weights: Weights, random: () => number): Feeds[] | Promise<Feeds[]>;
  /** What each step draws anew. */
  draw?(feeds: Feeds, random: () => number): Feeds;
  /** After each leg. Plain JSON. */
  measure(weights: Weights): Measure | Promise<Measure>;
  /** Of one step, for the meter. */
  work: number;
}

export interface Travelled<Measure> {
  weights: Weights;
  losses: Points;
  measures: { step: number; measure: Measure }[];
}

export async function trainInLegs<Measure>(
  journey: Journey<Measure>,
  stage: Stage,
  meter: LossMeter,
  context: Context,
): Promise<Travelled<Measure>> {
  const { trainable, steps, nesterov, work } = journey;
  const weights = new Map(journey.weights);
  let velocities: Weights = new Map(
    trainable.map((name) => [name, new Float32Array(weights.get(name)?.length ?? 0)]),
  );
  const [losses, measures]: [number[], Travelled<Measure>['measures']] = [[], []];
  meter.begin(journey.title, ['Loss']);
  for (const [leg, { start, count }] of [
    ...split(whole(steps), Math.ceil(steps / LEGS)),
  ].entries()) {
    const part = await stage(
      `${journey.name}-${leg}`,
      async () => {
        const random = randomFrom(seedFor(journey.seed, 'leg', leg));
        const order = reshuffled(await journey.feeds(leg, weights, random), random);
        const trained = await train(
          {
            ...journey,
            weights,
            steps: count,
            *batches() {
              const feeds = order.next().value;
              yield { ...feeds, ...journey.draw?.(feeds, random) };
            },
            optimiser: sgd(),
            optimiserFor(name) {
              const optimiser = sgd({ momentum: MOMENTUM, nesterov }, velocities.get(name));
              return journey.wrap?.(name, optimiser) ?? optimiser;
            },
            schedule: { rate: 1 },
            rateFor: (name, step) => journey.rateOf(name, start + step),
            onLoss: (loss) => meter.record([loss], work),
          },
          context,
        );
        const moved = new Map([...trained.weights].filter(([name]) => velocities.has(name)));
        return {
          facts: { losses: trained.losses, measure: await journey.measure(trained.weights) },
          entries: [...entriesOf(moved, 'weight:'), ...entriesOf(velocities, 'velocity:')],
        };
      },
      () => meter.skip(count * work),
    );
    for (const [name, values] of weightsIn(part, trainable, 'weight:')) weights.set(name, values);
    velocities = weightsIn(part, trainable, 'velocity:');
    for (const loss of part.facts.losses) losses.push(loss);
    measures.push({ step: start + count, measure: part.facts.measure });
  }
  return { weights, losses: thinned(losses), measures };
}

/** These values of a graph with these weights, for each batch. */
export function valuesOf(
  { path, graph }: { path: string; graph: Graph },
  weights: Weights,
  wanted: Value[],
  batches: Feeds[],
  context: Context,
): Promise<Feeds[]> {
  const outputs = wanted.map((name) => ({ name, type: 'inferred' as const }));
  return blaming(path, async () =>
    (await Session.ofGraph({ ...graph, outputs }, weights, context.pool.size)).use(
      async (session) => {
        const found: Feeds[] = [];
        for (const feeds of batches) {
          await pause(context);
          found.push(await session.run(feeds));
        }
        return found;
      },
    ),
  );
}
