import { sum } from '../../../../compute/numbers';
import { formatBytes, formatList, plural } from '../../../../protocol/format';
import { LossMeter } from '../../../../train/meter';
import { lossChart } from '../../../charts';
import { hasClasses } from '../../../training/labels';
import { PER_STEP, Profile, weightCount } from '../../../training/profile';
import { batchesFrom, checkTrainable, examplesOf } from '../../../training/trainee';
import type { Teacher } from '../course';
import { settle } from '../grids';
import { putSiteGrids } from '../sites';
import { byProbabilities, byValues } from '../supervision';
import { productSites, rangeGrids } from '../transformers';
import { unitsOf } from '../units';
import { chooseSplit, gainsOf, groupingsOf } from './adaptive';
import { gainsChart } from './charts';
import type { TwsParameters } from './index';
import { PlaneStudent, STAGES } from './student';

const FEWEST_EXAMPLES = 16;
const BATCHES_MEASURED = 8;
/** Over the three stages, with the rounding; the last has two latent tensors. */
const UPDATES_PER_WEIGHT = 6;
const COPIES_OF_A_WEIGHT = 12;

export const teach: Teacher<TwsParameters> = async (assignment, parameters, context) => {
  const { graph, layers, model, seed } = assignment;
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
      const student = new PlaneStudent(assignment, draft, parameters);
      const onOutputs = hasClasses(assignment)
        ? await byProbabilities(draft, batches)
        : await byValues(draft, batches, [graph.outputs[0].name]);
      const measured = { ...onOutputs, feeds: onOutputs.feeds.slice(0, BATCHES_MEASURED) };

      let chosen = layers.map(() => meanBits === 2);
      if (adapts) {
        context.onProgress?.({ stage: 'Choosing the layers to split', fraction: 0 });
        student.start(chosen);
        const gains = await gainsOf(layers, (inFloat) => student.loss(measured, inFloat));
        chosen = chooseSplit(layers, gains, meanBits, parameters.gain === 'total');
        draft.charts.push(gainsChart(layers, gains, chosen));
      }
      student.start(chosen);
      const curves = [
        await student.goThrough(0, () => byValues(draft, batches, states), stage, meter),
        await student.goThrough(1, () => onOutputs, stage, meter),
      ];
      const beforeSplit = await student.loss(measured);
      const restarted = parameters.split ? student.split() : [];
      const afterSplit = await student.loss(measured);
      curves.push(await student.goThrough(2, () => onOutputs, stage, meter));

      layers.forEach(({ settings }, at) => (settings.bits = chosen[at] ? 2 : 1));
      settle(draft, sites, { ...student.settled(), activations });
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
