import type { Contents } from '../../../../checkpoint/parts';
import { sum } from '../../../../compute/numbers';
import { randomFrom, reshuffled, seedFor } from '../../../../compute/random';
import { GraphBuilder } from '../../../../graph/builder';
import type { Weights } from '../../../../graph/types';
import { formatBytes, formatList, plural } from '../../../../protocol/format';
import { adam } from '../../../../train/adam';
import { train } from '../../../../train/loop';
import { LossMeter, thinned } from '../../../../train/meter';
import { lossChart, type Points } from '../../../charts';
import { entriesOf, weightsIn } from '../../../learning';
import { hasClasses, type Supervision } from '../../../training/labels';
import { valuesOf } from '../../../training/legs';
import { PER_STEP, Profile, weightCount } from '../../../training/profile';
import { batchesFrom, checkTrainable, examplesOf } from '../../../training/trainee';
import type { PlannedLayer } from '../../model/types';
import type { Teacher } from '../course';
import { settle } from '../grids';
import { floatsIn } from '../reconstruction';
import { putSiteGrids } from '../sites';
import { studentOf } from '../student';
import { byProbabilities, byValues } from '../supervision';
import { productSites, rangeGrids } from '../transformers';
import { unitsOf } from '../units';
import { chooseSplit, gainsOf, groupingsOf } from './adaptive';
import { gainsChart, splitChart } from './charts';
import type { TwsParameters } from './index';
import { codedOfPlanes, onPlanes, valuesOfPlanes, type Planes } from './planes';
import { splitTernary } from './split';

const STAGES = ['Hidden states', 'Logits', 'After the split'];
const FEWEST_EXAMPLES = 16;
const [WEIGHT_DECAY, LARGEST_NORM, WARM_UP] = [0.01, 1, 0.1];
const BATCHES_MEASURED = 8;
/** Over the three stages, with the rounding; the last has two latent tensors. */
const UPDATES_PER_WEIGHT = 6;
const COPIES_OF_A_WEIGHT = 12;

export const teach: Teacher<TwsParameters> = async (assignment, parameters, context) => {
  const { graph, layers, model, path, seed } = assignment;
  const { steps, batch_size: size, mean_bits: meanBits } = parameters;
  const examples = examplesOf(assignment, FEWEST_EXAMPLES);
  checkTrainable(assignment);
  const units = unitsOf(graph).filter(({ piece }) =>
    layers.some(({ name }) => piece.weights.has(name)),
  );
  const states = units.map(({ output }) => output);
  const profile = await Profile.ofExamples(assignment, examples, context);
  const count = Math.min(parameters.samples, examples.indices.length);
  const forward = profile.multiplications(model.layers);
  const work = 3 * size * forward + PER_STEP;
  const adapts = meanBits > 1 && meanBits < 2;
  const probing = adapts ? groupingsOf(layers).length * BATCHES_MEASURED * size * forward : 0;

  return {
    cost: {
      multiplications: 3 * steps * work + 2 * count * forward + probing,
      updates: UPDATES_PER_WEIGHT * steps * weightCount(layers),
    },
    bytes:
      4 *
      (COPIES_OF_A_WEIGHT * weightCount(layers) +
        count * sum(states.map((x) => profile.sizeOf(x)))),
    async run(draft, stage) {
      const meter = new LossMeter(3 * steps, context.onProgress);
      const batches = await batchesFrom(examples, parameters, seed);
      const sites = productSites(assignment);
      const activations = await rangeGrids(
        assignment,
        draft,
        sites,
        batches.slice(0, BATCHES_MEASURED),
      );
      putSiteGrids(draft, sites, activations);
      const student = studentOf(draft, graph, {});
      const floats = floatsIn(assignment, graph);
      const weights = draft.weights('quantized', graph.weights.keys());
      const original = draft.weights(
        'float',
        layers.map(({ name }) => name),
      );
      const originalOf = ({ name }: PlannedLayer): Float32Array =>
        original.get(name) ?? new Float32Array();
      const onOutputs = hasClasses(assignment)
        ? await byProbabilities(draft, batches)
        : await byValues(draft, batches, [graph.outputs[0].name]);
      const withPlanes = (all: Planes[]): Weights =>
        new Map([
          ...weights,
          ...all.map((each, at) => [layers[at].name, valuesOfPlanes(each)] as const),
        ]);

      async function lossOf(tried: Weights): Promise<number> {
        const builder = new GraphBuilder(student);
        const loss = onOutputs.objective(builder);
        const found = await valuesOf(
          { path, graph: builder.graph },
          tried,
          [loss],
          onOutputs.feeds.slice(0, BATCHES_MEASURED),
          context,
        );
        return sum(found.map((each) => Number(each[loss].data[0]))) / found.length;
      }

      let chosen = layers.map(() => meanBits === 2);
      if (adapts) {
        context.onProgress?.({ stage: 'Choosing the layers to split', fraction: 0 });
        const allBinary = withPlanes(
          layers.map((layer) => ({ isTernary: false, latents: [originalOf(layer)] })),
        );
        const gains = await gainsOf(layers, (inFloat) =>
          lossOf(new Map([...allBinary, ...inFloat.map((x) => [x.name, originalOf(x)] as const)])),
        );
        chosen = chooseSplit(layers, gains, meanBits, parameters.gain === 'total');
        draft.charts.push(gainsChart(layers, gains, chosen));
      }
      let planes = layers.map((layer, at): Planes => ({
        isTernary: chosen[at],
        latents: [originalOf(layer)],
      }));

      async function learn(
        at: number,
        { feeds, ...supervision }: Supervision,
      ): Promise<Contents<{ losses: Points }>> {
        const order = reshuffled(feeds, randomFrom(seedFor(seed, 'tws', at)));
        meter.begin(`Stage ${at + 1} of 3: ${STAGES[at].toLowerCase()}`, ['Loss']);
        const trained = await train(
          {
            ...supervision,
            path,
            steps,
            graph: student,
            weights: withPlanes(planes),
            trainable: [...original.keys(), ...floats],
            batches: () => [order.next().value],
            optimiser: adam(),
            optimiserFor: (name) =>
              original.has(name)
                ? onPlanes(
                    planes[layers.findIndex((x) => x.name === name)],
                    adam({ weightDecay: WEIGHT_DECAY }),
                  )
                : undefined,
            schedule: {
              rate: at === 0 ? parameters.learning_rate : parameters.later_rate,
              decay: 'linear',
              warmup: Math.floor(WARM_UP * steps),
            },
            largestNorm: LARGEST_NORM,
            onLoss: (loss) => meter.record([loss]),
          },
          context,
        );
        const latents = planes.flatMap((each, layer) =>
          each.latents.map((x, plane) => [`${layer}:${plane}`, x] as const),
        );
        const moved = [...trained.weights].filter(([name]) => floats.includes(name));
        return {
          facts: { losses: thinned(trained.losses) },
          entries: [...entriesOf(new Map(latents)), ...entriesOf(new Map(moved), 'float:')],
        };
      }

      const curves: Points[] = [];
      async function goThrough(
        at: number,
        supervise: () => Supervision | Promise<Supervision>,
      ): Promise<void> {
        const part = await stage(
          `stage-${at}`,
          async () => learn(at, await supervise()),
          () => meter.skip(steps),
        );
        planes = planes.map((each, layer) => ({
          ...each,
          latents: each.latents.map((_, plane) => part.floats(`${layer}:${plane}`)),
        }));
        for (const [name, values] of weightsIn(part, floats, 'float:')) weights.set(name, values);
        curves.push(part.facts.losses.map(([step, loss]) => [at * steps + step, loss]));
      }

      await goThrough(0, () => byValues(draft, batches, states));
      await goThrough(1, () => onOutputs);
      const beforeSplit = await lossOf(withPlanes(planes));
      const restarted: string[] = [];
      planes = planes.map((each, at) => {
        if (!each.isTernary || !parameters.split) return each;
        const { halves, keepsLatent } = splitTernary(each.latents[0]);
        if (!keepsLatent) restarted.push(layers[at].module);
        draft.layerCharts.set(layers[at].name, [splitChart(each.latents[0], halves)]);
        return { isTernary: false, latents: halves };
      });
      const afterSplit = await lossOf(withPlanes(planes));
      await goThrough(2, () => onOutputs);

      layers.forEach(({ settings }, at) => (settings.bits = chosen[at] ? 2 : 1));
      settle(draft, sites, {
        layers: new Map(layers.map(({ name }, at) => [name, codedOfPlanes(planes[at])])),
        floats: new Map([...weights].filter(([name]) => floats.includes(name))),
        activations,
      });
      const bits = weightCount(layers) + weightCount(layers.filter((_, at) => chosen[at]));
      draft.charts.push(
        lossChart(
          'Loss of each stage',
          STAGES.map((label, at) => ({ label, points: curves[at] })),
          'The split changes no output, so the last curve goes on from the one before.',
        ),
      );
      draft.notes.push(
        `Learned from ${plural(count, 'example')}. The signs of ${plural(layers.length, 'layer')} take ${formatBytes(Math.ceil(bits / 8))} in the file, and ${formatBytes(4 * weightCount(layers))} once a runtime has unpacked them.`,
        'Two binary planes take as much room as ternary weights, so the split itself saves none.',
      );
      if (restarted.length > 0)
        draft.notes.push(
          `These were split from their rounded values, since the latent ones allow no exact split: ${formatList(restarted)}.`,
        );
      return {
        figures: { examples: count, meanBits: bits / weightCount(layers), beforeSplit, afterSplit },
        probe: batches[0].feeds,
      };
    },
  };
};
