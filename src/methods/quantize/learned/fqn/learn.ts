import { findDetector, outputsOf } from '../../../../evaluate/detection/outputs';
import type { Feeds, Weights } from '../../../../graph/types';
import { plural } from '../../../../protocol/format';
import { DivergedError } from '../../../../train/descent';
import { LossMeter } from '../../../../train/meter';
import { accuracyChart, lossChart } from '../../../charts';
import { accuracyOf, byLabels, hasClasses } from '../../../training/labels';
import { trainInLegs, valuesOf } from '../../../training/legs';
import { PER_STEP, Profile, weightCount } from '../../../training/profile';
import { checkTrainable, examplesOf, withHeldOut } from '../../../training/trainee';
import { trainedWeights, type Teacher } from '../course';
import { settle } from '../grids';
import { floatsIn, Walk } from '../reconstruction';
import { putSiteGrids } from '../sites';
import { studentOf } from '../student';
import { byValues, withLabels } from '../supervision';
import { CALIBRATION_PASSES } from './calibrate';
import { byConfidence } from './confidence';
import type { FqnParameters } from './index';
import { Master } from './master';
import { fixRanges, sitesOf } from './ranges';

const FEWEST_EXAMPLES = 16;
/** Folding and rounding a weight, forward and back, takes as long as this many multiplications. */
const PER_MASTER_WEIGHT = 400;

export const teach: Teacher<FqnParameters> = async (assignment, parameters, context) => {
  const { graph, layers, model, path, seed } = assignment;
  const { steps, batch_size: size } = parameters;
  const detector = model.task === 'detection' ? findDetector(graph.outputs) : undefined;
  const outputs = detector ? outputsOf(detector) : [graph.outputs[0].name];
  const examples = examplesOf(assignment, FEWEST_EXAMPLES);
  checkTrainable(assignment, outputs);
  const profile = await Profile.ofExamples(assignment, examples, context);
  const count = Math.min(parameters.samples, examples.indices.length);
  const forward = profile.multiplications(model.layers);
  const work = 4 * size * forward + PER_MASTER_WEIGHT * weightCount(layers) + PER_STEP;
  const calibrating =
    CALIBRATION_PASSES * Math.min(count, parameters.calibration_batches * size) * forward;
  const usesLabels =
    parameters.loss === 'labels' && examples.data.labelled && hasClasses(assignment);

  return {
    cost: { multiplications: steps * work + calibrating, updates: steps * weightCount(layers) },
    bytes: 4 * count * profile.sizeOf(graph.inputs[0].name),
    async run(draft, stage) {
      context.onProgress?.({ stage: 'Finding percentiles', fraction: 0 });
      const { training, held } = await withHeldOut(examples, parameters, seed);
      const sites = sitesOf(assignment);
      const activations = await fixRanges(
        assignment,
        draft,
        sites,
        training.slice(0, parameters.calibration_batches),
        parameters,
      );
      putSiteGrids(draft, sites, activations);

      const masters = layers.map((layer) => new Master(layer, draft));
      const student = studentOf(draft, graph, {
        computed: layers,
        weightsOf: (builder, layer) => masters[layers.indexOf(layer)].addTo(builder),
      });
      const floats = floatsIn(assignment, graph).filter((name) => student.weights.has(name));
      const own = masters.flatMap(({ start }) => [...start]);
      const start = new Map([
        ...draft.weights(
          'quantized',
          [...graph.weights.keys()].filter((x) => student.weights.has(x)),
        ),
        ...own,
      ]);
      const run = (weights: Weights, wanted: string[], batches: Feeds[]): Promise<Feeds[]> =>
        valuesOf({ path, graph: student }, weights, wanted, batches, context);

      const judged = hasClasses(assignment) ? await withLabels(draft, held) : undefined;
      const accuracyIn = (found: Feeds[]): number =>
        accuracyOf(
          judged ?? [],
          found.map((each) => each[outputs[0]]),
        );
      const measure = async (weights: Weights): Promise<number | null> =>
        judged
          ? accuracyIn(
              await run(
                weights,
                outputs.slice(0, 1),
                judged.map(({ feeds }) => feeds),
              ),
            )
          : null;
      const { feeds, ...supervision } = usesLabels
        ? byLabels(assignment, training)
        : await byValues(
            draft,
            training,
            outputs,
            detector && byConfidence(detector, assignment.settings.config),
          );
      const { weights, losses, measures } = await trainInLegs(
        {
          ...supervision,
          name: 'leg',
          title: 'Fine-tuning',
          path,
          seed,
          steps,
          work,
          measure,
          graph: student,
          weights: start,
          trainable: [...own.map(([name]) => name), ...floats],
          feeds: () => feeds,
          largestNorm: parameters.largest_norm,
          rateOf: () => parameters.learning_rate,
        },
        stage,
        new LossMeter(steps * work, context.onProgress),
        context,
      );

      const [found] = await run(
        weights,
        [...masters.flatMap(({ results }) => results), outputs[0]],
        [held[0].feeds],
      );
      const results = masters.map((master) => master.resultIn(found));
      settle(draft, sites, {
        layers: new Map(results.map(({ coded }, at) => [layers[at].name, coded])),
        floats: new Map([
          ...[...weights].filter(([name]) => floats.includes(name)),
          ...results.flatMap((each) => [...each.floats]),
        ]),
        activations,
      });
      if (judged) {
        const points = [{ step: 0, measure: await measure(start) }, ...measures].map(
          ({ step, measure: y }): [number, number] => [step, y ?? 0],
        );
        // A model that answers every example alike has a small, steady loss.
        if (points[points.length - 1][1] < points[0][1] / 2)
          throw new DivergedError(
            path,
            'Training diverged: it halved the accuracy on held-out examples.',
          );
        const float = accuracyIn(await new Walk(draft, 'float', judged).peek(outputs.slice(0, 1)));
        const caption = examples.data.labelled
          ? 'On the held-out examples.'
          : "Against the float model's answers, on the held-out examples.";
        draft.charts.push(accuracyChart([{ label: 'Quantized', points }], float, caption));
      }
      draft.charts.push(
        lossChart('Loss', [
          { label: usesLabels ? 'Cross-entropy' : 'Error of the outputs', points: losses },
        ]),
      );
      draft.notes.push(
        `Fine-tuned on four fifths of ${plural(count, 'example')}, ${usesLabels ? 'with their labels' : "toward the float model's outputs"}.`,
      );
      return {
        figures: { examples: count, loss: usesLabels ? 'labels' : 'outputs' },
        files: [trainedWeights(student, weights)],
        probe: held[0].feeds,
        expected: found[outputs[0]],
      };
    },
  };
};
