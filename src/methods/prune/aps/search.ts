// The warm-up, and the search in which the pool, the controller and the sharing all move.
import type { Context } from '../../../compute/context';
import { sum } from '../../../compute/numbers';
import { pause } from '../../../compute/pause';
import { reshuffled, seedFor } from '../../../compute/random';
import type { Span } from '../../../compute/spans';
import type { Batch } from '../../../data/types';
import { differentiable } from '../../../graph/autodiff';
import { Session } from '../../../graph/session';
import type { Graph } from '../../../graph/types';
import { withBatchStatistics } from '../../../train/batchNorm';
import { Descender } from '../../../train/descent';
import { thinned, type LossMeter } from '../../../train/meter';
import { sgd } from '../../../train/optimisers';
import { weightFeeds, withSlopes } from '../../../train/slopes';
import type { Points } from '../../charts';
import type { Stage } from '../../learning';
import { trainsNorms, type Loaded } from '../../training/fineTuning';
import { accuracyOf, byLabels, logitsOf } from '../../training/labels';
import { inLegs, type Ledger, type Route } from '../../training/ledger';
import { rewardOf, type Controller } from './controller';
import type { ApsParameters } from './index';
import type { Pool } from './pool';
import { withProjection } from './projection';
import { anneal, sharingOf, unsettle } from './sharing';
import type { Choice, Space } from './space';

const POOL_OPTIMISER = { momentum: 0.9, weightDecay: 2e-4 };
/** Sharing has all but reached its floor once tau times the steps is this. */
const ANNEALING = 0.7;
const LARGEST_TAU = 0.02;
const SNAPSHOTS = 14;

export interface Search {
  original: Loaded;
  space: Space;
  pool: Pool;
  controller: Controller;
  ledger: Ledger;
  training: Batch[];
  held: Batch[];
  parameters: ApsParameters;
  seed: number;
  /** Of one step, for the meter. */
  work: Record<'warmUp' | 'search', number>;
  stage: Stage;
  meter: LossMeter;
  context: Context;
}

export interface Snapshot {
  step: number;
  phi: number;
  probabilities: number[][];
}

export interface History {
  losses: Points;
  /** For each step of the search. */
  sampled: { cost: number; accuracy: number }[];
  snapshots: Snapshot[];
}

/** Stored statistics fit only the original's widths, so each batch brings its own where it can. */
function runningGraph({ original: { graph, path }, parameters }: Search): Graph {
  const plain = differentiable(graph, path);
  return trainsNorms(plain, Math.min(parameters.search_batch, parameters.reward_batch))
    ? withBatchStatistics(plain).graph
    : plain;
}

/** What follows each update of the pool. `accuracyOn` is that of the network which was drawn. */
type Afterwards = (
  step: number,
  choice: Choice,
  accuracyOn: (batch: Batch) => Promise<number>,
) => Promise<void>;

/** Each step draws widths from the controller, and updates the pool through that network. Returns the losses. */
async function trainPool(
  search: Search,
  { start, count }: Span,
  random: () => number,
  work: number,
  afterwards?: Afterwards,
): Promise<number[]> {
  const { original, pool, controller, ledger, parameters, meter, context } = search;
  const [{ path }, graph, names] = [original, runningGraph(search), [...pool.weights.keys()]];
  const { feeds, objective, slack, yardstick } = byLabels({ graph }, search.training);
  const order = reshuffled(feeds, random);
  const bound = new Map([...original.weights].filter(([name]) => !pool.weights.has(name)));
  const logits = logitsOf(graph);
  const answering: Graph = { ...graph, outputs: [{ name: logits, type: 'inferred' }] };

  return withProjection(pool.pooled, context, ({ toKernels, toPool }) =>
    withSlopes({ path, graph, objective, sources: names }, bound, context, async (slopes) => {
      let choice: Choice = [];
      const descender = new Descender({
        path,
        slack,
        yardstick,
        steps: count,
        parameters: [...pool.weights.values()],
        optimiser: sgd(),
        optimiserOf: (at) => ledger.sgd(names[at], POOL_OPTIMISER),
        schedule: { rate: parameters.pool_rate },
        async slope() {
          const bases = pool.basesFor(choice);
          const kernels = await toKernels(pool.weights, bases);
          const { loss, gradients } = await slopes.at(order.next().value, kernels);
          const all = new Map(
            [...kernels].map(([name, { length }]) => [
              name,
              gradients.get(name) ?? new Float32Array(length),
            ]),
          );
          meter.record([loss], work);
          return { loss, gradients: [...(await toPool(all, bases)).values()] };
        },
      });
      return (await Session.ofGraph(answering, bound, context.pool.size)).use(async (session) => {
        const accuracyOn = async (batch: Batch): Promise<number> => {
          const kernels = weightFeeds(graph, await toKernels(pool.weights, pool.basesFor(choice)));
          return (
            accuracyOf([batch], [(await session.run({ ...batch.feeds, ...kernels }))[logits]]) || 0
          );
        };
        for (let step = start; step < start + count; step++) {
          await pause(context);
          choice = controller.draw(random);
          await descender.step();
          await afterwards?.(step + 1, choice, accuracyOn);
        }
        return descender.losses;
      });
    }),
  );
}

/** Summed over the layers. A side whose width is fixed counts as 1. */
async function phiOf({ pool, context }: Search): Promise<number> {
  const levels: number[] = [];
  for (const { shared } of pool.bases) levels.push(await sharingOf(shared, context));
  const sidesOf = ({ axes }: Pool['pooled'][number]): number[] =>
    axes.map(({ sections }) =>
      sum(sections.map(({ basis }) => (basis?.side === 'shared' ? levels[basis.dimension] : 0))),
    );
  return sum(pool.pooled.map((each) => sidesOf(each).reduce((product, level) => product * level)));
}

async function searchLeg(
  search: Search,
  span: Span,
  random: () => number,
): Promise<Omit<History, 'losses'> & { losses: number[] }> {
  const { space, pool, controller, parameters, context } = search;
  const {
    search_steps: steps,
    sharing,
    compute,
    tau = Math.min(LARGEST_TAU, ANNEALING / steps),
  } = parameters;
  const annealed = pool.bases.flatMap(({ shared }) =>
    sharing === 'transitional' && shared.candidates.length > 1 ? shared : [],
  );
  const { sampled, snapshots }: Omit<History, 'losses'> = { sampled: [], snapshots: [] };
  const snap = async (step: number): Promise<unknown> =>
    snapshots.push({ step, phi: await phiOf(search), probabilities: controller.probabilities() });
  if (span.start === 0) {
    await snap(0);
    for (const bases of annealed) unsettle(bases, random);
  }
  const validation = reshuffled(search.held, random);
  const losses = await trainPool(
    search,
    span,
    random,
    search.work.search,
    async (step, choice, accuracyOn) => {
      const [accuracy, cost] = [await accuracyOn(validation.next().value), space.costOf(choice)];
      controller.learn(choice, rewardOf(accuracy, cost / compute, parameters));
      sampled.push({ cost, accuracy });
      for (const bases of annealed) await anneal(bases, tau, context);
      if (step % Math.ceil(steps / SNAPSHOTS) === 0 || step === steps) await snap(step);
    },
  );
  return { losses, sampled, snapshots };
}

/** Leaves the pool and the controller trained. */
export async function runSearch(search: Search): Promise<History> {
  const { ledger, stage, meter, parameters, work } = search;
  const route = (name: keyof Search['work'], steps: number): Route => ({
    name,
    steps,
    seed: seedFor(search.seed, name),
    work: work[name],
  });
  meter.begin('Warming up', ['Loss']);
  const warmUp = await inLegs(
    route('warmUp', parameters.warmup_steps),
    ledger,
    stage,
    meter,
    (span, random) => trainPool(search, span, random, work.warmUp),
  );
  meter.begin('Searching', ['Loss']);
  const legs = await inLegs(
    route('search', parameters.search_steps),
    ledger,
    stage,
    meter,
    (span, random) => searchLeg(search, span, random),
  );
  return {
    losses: thinned([...warmUp.flat(), ...legs.flatMap(({ losses }) => losses)]),
    sampled: legs.flatMap(({ sampled }) => sampled),
    snapshots: legs.flatMap(({ snapshots }) => snapshots),
  };
}
