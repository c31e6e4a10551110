import { elementCount } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import { randomFrom, seedFor } from '../../../compute/random';
import type { Batch } from '../../../data/types';
import { formatPercent, plural } from '../../../protocol/format';
import { LossMeter } from '../../../train/meter';
import { totalOf } from '../../learning';
import { Channels } from '../../model/channels';
import type { Outlook, Planner, Reworked } from '../../rework';
import { labelledBy } from '../../training/fineTuning';
import { checkHasClasses } from '../../training/labels';
import { Ledger } from '../../training/ledger';
import { PER_STEP, Profile } from '../../training/profile';
import { checkTrainable, examplesOf, weightsOf, withHeldOut } from '../../training/trainee';
import { planRecovery } from '../recovery';
import { searchCharts } from './charts';
import { Controller } from './controller';
import { holdFinals, type Finals } from './finals';
import type { ApsParameters } from './index';
import { Pool, pooledIn, type Pooled } from './pool';
import { runSearch, type Search } from './search';
import { spaceOf, type Space } from './space';

/** Annealing's products are small, and take as long as this many of a layer's. */
const ANNEALING_DEARNESS = 5;
/** The pool, its momentum, and its gradient inside and outside the runtime. */
const POOL_COPIES = 4;

/** `forward` is one example's way through the original, at whose widths every candidate runs. */
function workOf(
  pooled: Pooled[],
  { dimensions }: Space,
  forward: number,
  parameters: ApsParameters,
): Search['work'] {
  const projecting = sum(
    pooled.map(
      ({ shape, poolShape, axes }) =>
        elementCount(poolShape) * sum(axes.map(({ axis }) => shape[axis])),
    ),
  );
  const annealing =
    parameters.sharing === 'transitional'
      ? sum(dimensions.map(({ candidates }) => 2 * sum(candidates) ** 3))
      : 0;
  const warmUp = 3 * parameters.search_batch * forward + 2 * projecting + PER_STEP;
  return {
    warmUp,
    search:
      warmUp + parameters.reward_batch * forward + projecting + ANNEALING_DEARNESS * annealing,
  };
}

/** A shape is known only where rules settle all its widths. */
function outlookOf(channels: Channels, { dimensions, widthsOf }: Space): Outlook {
  const widest = channels.shapes(
    widthsOf(dimensions.map(({ candidates }) => candidates.length - 1)),
  );
  const narrowest = [...channels.shapes(widthsOf([]))];
  return {
    shapes: new Map(
      narrowest.map(([name, shape]) => [
        name,
        shape.join() === widest.get(name)?.join() ? shape : null,
      ]),
    ),
  };
}

function findingsOf(
  { widthsOf }: Space,
  { winner, finalists }: Finals,
): Pick<Reworked, 'notes' | 'figures'> {
  const widths = [...widthsOf(winner.choice)].map(([{ producers, size }, width]) => ({
    layers: producers.map(({ module }) => module),
    width,
    of: size,
  }));
  return {
    notes: [
      `The winner of ${plural(finalists.length, 'finalist')} has ${formatPercent(winner.cost)} of the multiply-adds. As it left the pool, its held-out accuracy was ${formatPercent(winner.accuracy)}.`,
    ],
    figures: {
      widths,
      compute: winner.cost,
      finalists: finalists.map(({ choice, cost, accuracy }) => ({
        widths: [...widthsOf(choice).values()],
        compute: cost,
        accuracy,
      })),
    },
  };
}

export const plan: Planner<ApsParameters> = async (assignment, parameters, context) => {
  const { model, graph, path, seed } = assignment;
  const { samples, sharing, compute, warmup_steps: warmUp, search_steps: steps } = parameters;
  checkHasClasses(assignment, 'The width search');
  checkTrainable(assignment);
  const examples = examplesOf(assignment, 5);
  const channels = await Channels.of(assignment, context);
  const space = spaceOf(assignment, channels, parameters);
  const { dimensions } = space;
  const pooled = pooledIn(graph, channels, dimensions, sharing);
  const recovery = await planRecovery(assignment, parameters, context, compute);

  const profile = await Profile.ofExamples(assignment, examples, context);
  const [count, forward] = [
    Math.min(samples, examples.indices.length),
    profile.multiplications(model.layers),
  ];
  const work = workOf(pooled, space, forward, parameters);
  const searching = warmUp * work.warmUp + steps * work.search;
  const poolSize = sum(
    [...graph.weights].map(([name, shape]) =>
      elementCount(pooled.find((each) => each.name === name)?.poolShape ?? shape),
    ),
  );

  return {
    onnx: 'needed',
    outlook: outlookOf(channels, space),
    notes: channels.notes(),
    cost: totalOf([
      { multiplications: searching, updates: ((warmUp + steps) * poolSize) / 2 },
      { multiplications: (parameters.finalists * compute * count * forward) / 4 },
      recovery?.cost ?? { multiplications: 0 },
    ]),
    bytes:
      4 * (POOL_COPIES * poolSize + count * profile.sizeOf(graph.inputs[0].name)) +
      (recovery?.bytes ?? 0),
    async run(stage) {
      const original = { path, graph, weights: weightsOf(assignment) };
      const inBatches = async (part: 'training' | 'held', size: number): Promise<Batch[]> =>
        labelledBy(
          original,
          (await withHeldOut(examples, { samples, batch_size: size }, seed))[part],
          context,
        );
      const ledger = new Ledger();
      const rankings = dimensions.map(({ group }) => channels.ranking(group, original.weights));
      const search: Search = {
        original,
        space,
        ledger,
        parameters,
        seed,
        work,
        stage,
        context,
        pool: new Pool(
          pooled,
          dimensions,
          rankings,
          sharing,
          { ...original, random: randomFrom(seedFor(seed, 'pool')) },
          ledger,
        ),
        controller: new Controller(
          dimensions.map(({ candidates }) => candidates.length),
          parameters,
          ledger,
        ),
        training: await inBatches('training', parameters.search_batch),
        held: await inBatches('held', parameters.reward_batch),
        meter: new LossMeter(searching, context.onProgress),
      };
      const history = await runSearch(search);
      const finals = await holdFinals(channels, search);
      const pruned = {
        ...finals.network,
        ...findingsOf(space, finals),
        charts: searchCharts(history, dimensions, finals, compute),
      };
      return recovery?.run(pruned, undefined, stage) ?? pruned;
    },
  };
};
