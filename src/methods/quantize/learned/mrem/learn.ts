import type { Contents } from '../../../../checkpoint/parts';
import { allOf } from '../../../../compute/numbers';
import { randomFrom, reshuffled, seedFor } from '../../../../compute/random';
import { plural } from '../../../../protocol/format';
import { train, type Trained } from '../../../../train/loop';
import { LossMeter, thinned } from '../../../../train/meter';
import { lossChart, type Points } from '../../../charts';
import { totalOf, type Cost } from '../../../learning';
import { parameterError } from '../../../parameters';
import { PER_STEP, Profile, weightCount } from '../../../training/profile';
import { batchesFrom, examplesOf } from '../../../training/trainee';
import type { Teacher } from '../course';
import { joinSettled, restored, settle, stored, type Stored } from '../grids';
import { noteOnUntrained, Walk } from '../reconstruction';
import { sitesIn } from '../sites';
import { productSites, rangeGrids } from '../transformers';
import { depthChart, errorsByDepth } from './charts';
import type { MremParameters } from './index';
import { hiddenStatesOf, modulesOf, type Module } from './modules';
import { trainInParallel } from './parallel';
import { codedOf, Pupil, type Classroom } from './pupil';

const FEWEST_EXAMPLES = 8;
/** With fewer, the source found REM better. */
const ENOUGH_EXAMPLES = 128;
/** Requantizing a weight takes about as long as updating it. */
const UPDATES_PER_WEIGHT = 1.5;
/** A weight as latent and rounded, its gradient, two moments, and the runtime's copies. */
const COPIES_OF_A_WEIGHT = 8;

async function trainGroup(
  room: Classroom,
  walks: Record<'float' | 'quantized', Walk>,
  group: Module[],
  meter: LossMeter,
  work: number,
): Promise<Contents<Stored<Points[]>>> {
  const {
    assignment,
    batches,
    draft: { context },
    parameters: { steps, form },
  } = room;
  const pupils: Pupil[] = [];
  for (const module of group) {
    const [inputs, taps] = [await walks.float.enter(module), await walks.float.peek(module.taps)];
    pupils.push(
      new Pupil(
        room,
        module,
        inputs.map((each, at) => ({ ...each, ...taps[at] })),
      ),
    );
  }
  const random = randomFrom(seedFor(assignment.seed, 'mrem', group[0].output));
  const onStep = (losses: number[]): void => meter.record(losses, work / steps);
  meter.begin(
    group.length > 1 ? 'Training all modules' : `Training ${group[0].label}`,
    group.map(({ label }) => label),
  );
  let trained: Trained[];
  if (form === 'parallel') trained = await trainInParallel(room, pupils, random, onStep, context);
  else {
    const [[pupil], inputs] = [pupils, await walks.quantized.enter(group[0])];
    const order = reshuffled(allOf(batches.length), random);
    const next = (at: number): ReturnType<Pupil['feeds']>[] => [
      pupil.feeds(at, inputs[at][pupil.module.input]),
    ];
    trained = [
      await train(
        {
          ...pupil.training(),
          batches: () => next(order.next().value),
          onLoss: (loss) => onStep([loss]),
        },
        context,
      ),
    ];
  }
  const settled = joinSettled(pupils.map((pupil, at) => pupil.settled(trained[at].weights)));
  return stored(
    settled,
    trained.map(({ losses }) => thinned(losses)),
  );
}

export const teach: Teacher<MremParameters> = async (assignment, parameters, context) => {
  const { steps, batch_size: size, form, unit } = parameters;
  if (form === 'parallel' && unit === 'layer')
    throw parameterError(
      'form',
      'Single layers have no queues between them.',
      'Use form=sequential, or unit=module.',
    );
  const [states, modules] = [hiddenStatesOf(assignment), modulesOf(assignment, parameters)];
  const examples = examplesOf(assignment, FEWEST_EXAMPLES);
  const count = Math.min(parameters.samples, examples.indices.length);
  const profile = await Profile.ofExamples(assignment, examples, context);
  const costOf = ({ layers }: Module): Cost => ({
    multiplications:
      steps * (3 * size * profile.multiplications(layers) + PER_STEP) +
      2 * count * profile.multiplications(layers),
    updates: UPDATES_PER_WEIGHT * steps * weightCount(layers),
  });
  const groups = form === 'parallel' ? [modules] : modules.map((module) => [module]);
  const held = groups.map((group) => {
    const values = group.flatMap(({ input, taps }) => [input, input, ...taps]);
    return (
      COPIES_OF_A_WEIGHT * weightCount(group.flatMap(({ layers }) => layers)) +
      count * values.reduce((total, x) => total + profile.sizeOf(x), 0)
    );
  });
  const cost = totalOf(modules.map(costOf));
  return {
    cost,
    bytes: 4 * Math.max(...held),
    caution:
      count < ENOUGH_EXAMPLES && unit === 'module'
        ? `With only ${plural(count, 'example')}, unit=layer may do better.`
        : undefined,
    async run(draft, stage) {
      const meter = new LossMeter(cost.multiplications, context.onProgress);
      const batches = await batchesFrom(examples, parameters, assignment.seed);
      const sites = productSites(assignment);
      const grids = await rangeGrids(assignment, draft, sites, batches.slice(0, 1));
      const room = { assignment, draft, batches, sites, grids, parameters };
      const plain = assignment.layers.flatMap((layer) =>
        [...draft.weights('float', [layer.name]).values()].map(
          (x) => [layer.name, codedOf(layer, x)] as const,
        ),
      );
      settle(draft, sites, { layers: new Map(plain.splice(0)), activations: grids });
      await draft.settle();
      const rounded = await errorsByDepth(room, states);
      const walks = {
        float: new Walk(draft, 'float', batches),
        quantized: new Walk(draft, 'quantized', batches),
      };

      const curves: Points[] = [];
      for (const [at, group] of groups.entries()) {
        const work = totalOf(group.map(costOf)).multiplications;
        const part = await stage(
          `module-${at}`,
          () => trainGroup(room, walks, group, meter, work),
          () => meter.skip(work),
        );
        const nodes = group.flatMap(({ piece }) => piece.nodes);
        settle(draft, sitesIn(sites, { ...assignment.graph, nodes }), restored(part));
        curves.push(...part.facts.own);
      }
      const learned = await errorsByDepth(room, states);
      const ends = modules
        .map(({ taps }) => states.findLastIndex((state) => taps.includes(state)))
        .filter((at) => at >= 0);
      const forced =
        form === 'parallel'
          ? `Modules read some of the float input up to step ${Math.round(parameters.forcing * steps)}.`
          : undefined;
      draft.charts.push(
        depthChart({ Rounded: rounded, Learned: learned }, ends),
        lossChart(
          'Loss of each module',
          modules.slice(0, 8).map(({ label }, at) => ({ label, points: curves[at] })),
          forced,
        ),
      );
      draft.notes.push(
        `Learned from ${plural(count, 'example')}.`,
        ...noteOnUntrained(assignment, modules),
      );
      return {
        figures: { examples: count, hiddenErrors: { rounded, learned } },
        probe: batches[0].feeds,
      };
    },
  };
};
