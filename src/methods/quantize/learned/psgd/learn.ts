import type { Weights } from '../../../../graph/types';
import { InputError } from '../../../../protocol/errors';
import { formatPercent, plural } from '../../../../protocol/format';
import { DivergedError } from '../../../../train/descent';
import { LossMeter } from '../../../../train/meter';
import { accuracyChart, lossChart } from '../../../charts';
import { edgeLayers } from '../../../model/layers';
import { accuracyOf, byLabels, hasClasses } from '../../../training/labels';
import { trainInLegs, valuesOf, type Travelled } from '../../../training/legs';
import { PER_STEP, Profile, weightCount } from '../../../training/profile';
import { checkTrainable, examplesOf, withHeldOut } from '../../../training/trainee';
import type { PlannedLayer } from '../../model/types';
import { trainedWeights, type Teacher } from '../course';
import { codedAround, settle } from '../grids';
import { rounded } from '../levels';
import { calibratedGrids } from '../observing';
import { floatsIn } from '../reconstruction';
import { inputSites } from '../sites';
import { withLabels } from '../supervision';
import { drawLayers } from './charts';
import type { PsgdParameters } from './index';
import { headingOf, onGrid, positionScaled, pruned } from './scaling';

const STRENGTHS = [10, 4, 1];
const CALIBRATION_BATCHES = 4;

type Accuracies = Record<'float' | 'rounded', number>;
type Trial = Travelled<Accuracies> & Accuracies & { strength: number };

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
  const edges = Object.values(edgeLayers(model.layers)).map((layer) => layer?.name);
  const isPruned = ({ name }: PlannedLayer): boolean => target === 'zero' && !edges.includes(name);
  const bitsOf = (layer: PlannedLayer): number | undefined =>
    isPruned(layer) ? undefined : layer.settings.bits;
  const thinnedOut = (layer: PlannedLayer, weights: Weights): Float32Array => {
    const values = weights.get(layer.name) ?? new Float32Array();
    return isPruned(layer) ? pruned(values, sparsity) : values;
  };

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
      const accuracy = async (weights: Weights): Promise<number> => {
        const [{ name }] = graph.outputs;
        const found = await valuesOf(
          assignment,
          weights,
          [name],
          held.map((batch) => batch.feeds),
          context,
        );
        return accuracyOf(
          held,
          found.map((each) => each[name]),
        );
      };
      const measure = async (weights: Weights): Promise<Accuracies> => {
        const final = layers.map(
          (layer) =>
            [layer.name, rounded(onGrid(layer.settings.bits), thinnedOut(layer, weights))] as const,
        );
        return {
          float: await accuracy(weights),
          rounded: await accuracy(new Map([...weights, ...final])),
        };
      };
      const before = await measure(start);

      async function attempt(strength: number): Promise<Trial> {
        const travelled = await trainInLegs(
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
              const heading = headingOf(values, bitsOf(layer));
              return positionScaled(heading.target, strength / heading.usual, optimiser);
            },
          },
          stage,
          meter,
          context,
        );
        return {
          ...travelled,
          ...travelled.measures[travelled.measures.length - 1].measure,
          strength,
        };
      }

      const trials: Trial[] = [];
      const isIntact = ({ float }: Trial): boolean =>
        float >= before.float - parameters.tolerance / 100;
      for (const [at, strength] of strengths.entries()) {
        if (trials.some(isIntact)) break;
        await attempt(strength).then(
          (trial) => trials.push(trial),
          (error: unknown) => {
            if (
              !(error instanceof DivergedError) ||
              (at === strengths.length - 1 && trials.length === 0)
            )
              throw error;
            draft.notes.push(`Training diverged at strength ${strength}.`);
          },
        );
      }
      const chosen = trials.find(isIntact) ?? trials.toSorted((a, b) => b.rounded - a.rounded)[0];
      const { weights } = chosen;

      const coded = layers.map((layer) => {
        const values = thinnedOut(layer, weights);
        const codes = new Float32Array(values.length);
        return [
          layer.name,
          codedAround(layer, codes, onGrid(layer.settings.bits)(values, codes)),
        ] as const;
      });
      const settled = {
        layers: new Map(coded),
        floats: new Map([...weights].filter(([name]) => trainable.includes(name))),
      };
      const sites = inputSites(assignment.activations ? layers : []);
      settle(draft, sites, { ...settled, activations: new Map() });
      const activations = await calibratedGrids(
        assignment,
        draft,
        sites,
        training.slice(0, CALIBRATION_BATCHES),
        parameters,
      );
      settle(draft, sites, { ...settled, activations });

      const line = (
        label: string,
        side: keyof Accuracies,
      ): { label: string; points: [number, number][] } => ({
        label,
        points: [
          [0, before[side]],
          ...chosen.measures.map(({ step, measure: found }): [number, number] => [
            step,
            found[side],
          ]),
        ],
      });
      draft.charts.push(
        accuracyChart(
          [line('Unrounded', 'float'), line(target === 'zero' ? 'Pruned' : 'Rounded', 'rounded')],
          before.float,
          'On the held-out examples, with activations in float.',
        ),
        drawLayers(draft, layers, [start, weights], bitsOf),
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
        files: [
          trainedWeights(
            graph,
            new Map([
              ...weights,
              ...layers.map((layer) => [layer.name, thinnedOut(layer, weights)] as const),
            ]),
          ),
        ],
        probe: held[0].feeds,
      };
    },
  };
};
