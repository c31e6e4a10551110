import type { Batch } from '../../../../data/types';
import type { Weights } from '../../../../graph/types';
import { InputError } from '../../../../protocol/errors';
import { formatPercent, plural } from '../../../../protocol/format';
import { LossMeter } from '../../../../train/meter';
import { lossChart } from '../../../charts';
import { byLabels, hasClasses } from '../../../training/labels';
import { trainInLegs, type Travelled } from '../../../training/legs';
import { PER_STEP, Profile, weightCount } from '../../../training/profile';
import { checkTrainable, examplesOf, valuesIn, withHeldOut } from '../../../training/trainee';
import type { Draft } from '../../model/draft';
import type { Assignment } from '../course';
import { trainedWeights, type Teacher } from '../course';
import { codedAround, settle } from '../grids';
import { calibratedGrids } from '../observing';
import { floatsIn } from '../reconstruction';
import { inputSites } from '../sites';
import { withLabels } from '../supervision';
import { drawLayers, trialChart } from './charts';
import type { PsgdParameters } from './index';
import { headingOf, onGrid, positionScaled } from './scaling';
import { accuraciesOf, goalOf, tryStrengths, type Accuracies, type Trial } from './trials';

const STRENGTHS = [10, 4, 1];
const CALIBRATION_BATCHES = 4;

/** The layers' codes come from `final`. The activations' ranges are those of the rounded model. */
async function putIntoDraft(
  assignment: Assignment,
  draft: Draft,
  { final, floats }: Record<'final' | 'floats', Weights>,
  batches: Batch[],
  parameters: PsgdParameters,
): Promise<void> {
  const { layers } = assignment;
  const coded = layers.map((layer) => {
    const values = valuesIn(final, layer.name);
    const codes = new Float32Array(values.length);
    return [
      layer.name,
      codedAround(layer, codes, onGrid(layer.settings.bits)(values, codes)),
    ] as const;
  });
  const settled = { layers: new Map(coded), floats };
  const sites = inputSites(assignment.activations ? layers : []);
  settle(draft, sites, { ...settled, activations: new Map() });
  const activations = await calibratedGrids(assignment, draft, sites, batches, parameters);
  settle(draft, sites, { ...settled, activations });
}

export const teach: Teacher<PsgdParameters> = async (assignment, parameters, context) => {
  const { graph, layers, model, path, seed } = assignment;
  const { steps, batch_size: size, learning_rate: rate, target, sparsity } = parameters;
  if (!hasClasses(assignment))
    throw new InputError(
      path,
      'PSGD needs a loss on classes, and it has no such head. Against its own outputs no weight would move.',
      'Use the method genie or fqn.',
    );
  const examples = examplesOf(assignment, 2 * size);
  const trainable = [...layers.map(({ name }) => name), ...floatsIn(assignment, graph)];
  checkTrainable(assignment);
  const profile = await Profile.ofExamples(assignment, examples, context);
  const strengths = parameters.strength === undefined ? STRENGTHS : [parameters.strength];
  const count = Math.min(parameters.samples, examples.indices.length);
  const work = 3 * size * profile.multiplications(model.layers) + PER_STEP;
  const goal = goalOf(assignment, parameters);

  return {
    cost: {
      multiplications: strengths.length * steps * work,
      updates: strengths.length * steps * weightCount(layers),
    },
    bytes: 4 * count * profile.sizeOf(graph.inputs[0].name),
    caution:
      strengths.length > 1 ? 'It ends sooner if a larger strength keeps the accuracy.' : undefined,
    async run(draft, stage) {
      const meter = new LossMeter(strengths.length * steps * work, context.onProgress);
      const split = await withHeldOut(examples, parameters, seed);
      const [training, held] = [
        await withLabels(draft, split.training),
        await withLabels(draft, split.held),
      ];
      const { feeds, ...supervision } = byLabels(assignment, training);
      const own = layers.map(({ name }) => name);
      const start = new Map([
        ...draft.weights('quantized', graph.weights.keys()),
        ...draft.weights('float', own),
      ]);
      const measure = (weights: Weights): Promise<Accuracies> =>
        accuraciesOf(assignment, goal, weights, held, context);
      const before = await measure(start);

      const attempt = (strength: number): Promise<Travelled<Accuracies>> =>
        trainInLegs(
          {
            ...supervision,
            name: `strength-${strength}`,
            title: `Fine-tuning at strength ${strength}`,
            path,
            graph,
            seed,
            steps,
            trainable,
            work,
            measure,
            weights: start,
            feeds: () => feeds,
            rateOf: (_, step) => (step < 0.75 * steps ? rate : rate / 10),
            wrap(name, optimiser) {
              const [layer, values] = [layers.find((each) => each.name === name), start.get(name)];
              if (!layer || !values || strength === 0) return undefined;
              const heading = headingOf(values, goal.bitsOf(layer));
              return positionScaled(heading.target, strength / heading.usual, optimiser);
            },
          },
          stage,
          meter,
          context,
        );
      const isIntact = ({ float }: Trial): boolean =>
        float >= before.float - parameters.tolerance / 100;
      const { trials, chosen } = await tryStrengths(strengths, attempt, isIntact, draft.notes);
      const { weights } = chosen;
      const final = new Map([
        ...weights,
        ...layers.map((layer) => [layer.name, goal.thinnedOut(layer, weights)] as const),
      ]);
      const floats = new Map([...weights].filter(([name]) => trainable.includes(name)));
      const calibration = training.slice(0, CALIBRATION_BATCHES);
      await putIntoDraft(assignment, draft, { final, floats }, calibration, parameters);

      draft.charts.push(
        trialChart(before, chosen, target === 'zero' ? 'Pruned' : 'Rounded'),
        drawLayers(draft, layers, [start, weights], goal.bitsOf),
        lossChart(
          'Loss',
          trials.map(({ strength, losses }) => ({ label: `Strength ${strength}`, points: losses })),
        ),
      );
      const labels = examples.data.labelled ? '' : ", labelled with the float model's answers";
      draft.notes.push(
        `Fine-tuned at strength ${chosen.strength} on four fifths of ${plural(count, 'example')}${labels}.`,
      );
      if (target === 'zero')
        draft.notes.push(
          `${formatPercent(sparsity, 0)} of each inner layer is zero. Scattered zeros save no space and no time unless the file is compressed.`,
        );
      if (!isIntact(chosen))
        draft.warnings.push(
          `Fine-tuning took the unrounded model from ${formatPercent(before.float)} to ${formatPercent(chosen.float)} on held-out examples. A lower learning_rate, or more examples, may keep more.`,
        );
      return {
        figures: {
          examples: count,
          strength: chosen.strength,
          trials: trials.map(({ strength, float, rounded: kept }) => ({
            strength,
            float,
            rounded: kept,
          })),
        },
        files: [trainedWeights(graph, final)],
        probe: held[0].feeds,
      };
    },
  };
};
