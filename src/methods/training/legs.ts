// Fine-tunes a whole model leg by leg, and measures it after each.
import type { Context } from '../../compute/context';
import { pause } from '../../compute/pause';
import { reshuffled } from '../../compute/random';
import { blaming, Session } from '../../graph/session';
import type { Feeds, Graph, Value, Weights } from '../../graph/types';
import { train, type Training } from '../../train/loop';
import { thinned, type LossMeter } from '../../train/meter';
import { sgd, type Optimiser } from '../../train/optimisers';
import type { Points } from '../charts';
import { type Stage } from '../learning';
import { inLegs, Ledger } from './ledger';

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
  legs?: number;
  /** By default SGD with momentum. */
  optimiser?: 'nesterov' | 'adam';
  rateOf(weight: Value, step: number): number;
  /** For a weight whose gradient is changed before the update. */
  wrap?(weight: Value, optimiser: Optimiser): Optimiser | undefined;
  /** The batches of a leg, which it goes through in a random order. */
  feeds(leg: number, weights: Weights, random: () => number): Feeds[] | Promise<Feeds[]>;
  /** What each step draws anew. */
  draw?(feeds: Feeds, random: () => number): Feeds;
  /** Scalar outputs of the objective, such as its terms, that get a curve each. */
  traced?: Value[];
  /** After each leg. Plain JSON. */
  measure(weights: Weights): Measure | Promise<Measure>;
  /** Of one step, for the meter. */
  work: number;
}

export interface Travelled<Measure> {
  weights: Weights;
  losses: Points;
  traces: Points[];
  measures: { step: number; measure: Measure }[];
}

export async function trainInLegs<Measure>(
  journey: Journey<Measure>,
  stage: Stage,
  meter: LossMeter,
  context: Context,
): Promise<Travelled<Measure>> {
  const ledger = new Ledger();
  const moving = ledger.adopt(
    'weight',
    new Map([...journey.weights].filter(([name]) => journey.trainable.includes(name))),
  );
  const weights = new Map([...journey.weights, ...moving]);
  const optimiserFor = (name: Value): Optimiser => {
    const optimiser =
      journey.optimiser === 'adam'
        ? ledger.adam(name)
        : ledger.sgd(name, { momentum: MOMENTUM, nesterov: journey.optimiser === 'nesterov' });
    return journey.wrap?.(name, optimiser) ?? optimiser;
  };
  const { traced = [] } = journey;
  meter.begin(journey.title, ['Loss']);
  const legs = await inLegs(
    journey,
    ledger,
    stage,
    meter,
    async ({ start, count }, random, leg) => {
      const order = reshuffled(await journey.feeds(leg, weights, random), random);
      const traces = traced.map((): number[] => []);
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
          optimiserFor,
          schedule: { rate: 1 },
          rateFor: (name, step) => journey.rateOf(name, start + step),
          onLoss(loss, outputs) {
            traced.forEach((name, at) => traces[at].push(Number(outputs[name].data[0])));
            meter.record([loss], journey.work);
          },
        },
        context,
      );
      for (const [name, values] of trained.weights) moving.get(name)?.set(values);
      return {
        step: start + count,
        losses: trained.losses,
        traces,
        measure: await journey.measure(weights),
      };
    },
  );
  return {
    weights,
    losses: thinned(legs.flatMap(({ losses }) => losses)),
    traces: traced.map((_, at) => thinned(legs.flatMap(({ traces }) => traces[at]))),
    measures: legs.map(({ step, measure }) => ({ step, measure })),
  };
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
