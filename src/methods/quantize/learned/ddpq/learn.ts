import { matrixOf } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { randomFrom, seedFor } from '../../../../compute/random';
import { batchesOf } from '../../../../data/batches';
import { classNamesOf } from '../../../../data/labels';
import type { Batch } from '../../../../data/types';
import { spread } from '../../../../evaluate/samples';
import { floatTensor, GraphBuilder } from '../../../../graph/builder';
import type { Feeds, Value, Weights } from '../../../../graph/types';
import { formatNumber, formatPercent } from '../../../../protocol/format';
import {
  average,
  CROSS_ENTROPY_SLACK,
  klDivergence,
  softCrossEntropies,
} from '../../../../train/losses';
import { LossMeter } from '../../../../train/meter';
import { rateAt } from '../../../../train/schedules';
import { lossChart } from '../../../charts';
import { widthOf } from '../../../model/layout';
import { imagesChart } from '../../../pictures';
import { logitsOf } from '../../../training/labels';
import { LEGS } from '../../../training/ledger';
import { trainInLegs, valuesOf } from '../../../training/legs';
import { PER_STEP, weightCount } from '../../../training/profile';
import { checkTrainable } from '../../../training/trainee';
import { readRows } from '../../grid/bands';
import { matrixIn } from '../../model/draft';
import { classifierOf, trainedWeights, type Teacher } from '../course';
import { workOfStep } from '../genie/images';
import { observe, passOver } from '../observing';
import { Walk } from '../reconstruction';
import { imagesFile, imagesOf, inBatches } from '../synthesis/album';
import { subjectOf } from '../synthesis/subject';
import { makeImages, mixUp, pixelPlan, type Labelled } from './images';
import type { DdpqParameters } from './index';
import { DynamicModel, KEPT } from './model';
import { reviewCharts, reviewOf, similarityChart } from './review';
import { costLoss, DROPOUT, HIDDEN } from './selector';
import { layOut } from './wiring';

const [LABELS, TEACHER] = ['ddpq~labels', 'ddpq~teacher'];
/** A step with all of its quantizers, in forward passes. */
const PASSES = { fixed: 5, dynamic: 9 };
/** Starting each leg's large graph takes as long as this many multiplications for each layer. */
const PER_LAYER_AND_LEG = 6e9;
const MOST_REVIEWED = 1000;

export const teach: Teacher<DdpqParameters> = async (assignment, parameters, context) => {
  const { model, graph, path, seed } = assignment;
  const { batch_size: size, dynamic: isDynamic } = parameters;
  const { layer: last } = classifierOf(assignment, 'DDPQ');
  const subject = await subjectOf(
    assignment,
    [parameters.image_batch, size],
    parameters.image_size,
    context,
  );
  checkTrainable(assignment);
  const layout = layOut(assignment, subject.profile, isDynamic);
  const plan = pixelPlan(parameters);
  const rounds = Math.ceil(parameters.samples / plan.count);
  const steps = parameters.epochs * Math.ceil((rounds * plan.count) / size);
  const making = workOfStep(assignment, subject, plan);
  const work =
    PASSES[isDynamic ? 'dynamic' : 'fixed'] * size * subject.profile.multiplications(model.layers) +
    2 * PER_STEP;
  const multiplications = rounds * parameters.image_steps * making + steps * work;
  const logits = logitsOf(graph);

  return {
    cost: {
      multiplications: multiplications + LEGS * PER_LAYER_AND_LEG * model.layers.length,
      updates: steps * weightCount(assignment.layers),
    },
    bytes: 12 * rounds * plan.count * subject.profile.sizeOf(subject.input),
    async run(draft, stage) {
      const meter = new LossMeter(multiplications, context.onProgress);
      const classifier = matrixOf(last.channels, widthOf(last), readRows(matrixIn(model, last)));
      const made = await makeImages(
        subject,
        classifier,
        parameters,
        { seed, stage, meter, work: making },
        context,
      );
      const batchesIn = ({ images }: Labelled): Batch[] =>
        inBatches(subject, imagesOf(subject, images), size);
      const maskOf = (count: number, draw: () => number): Feeds => ({
        [KEPT]: floatTensor(new Float32Array(count * HIDDEN).map(draw), [count, HIDDEN]),
      });
      async function feedsOf(set: Labelled): Promise<Feeds[]> {
        const batches = batchesIn(set);
        const answers = await new Walk(draft, 'float', batches).peek([logits]);
        return batches.map(({ indices: [first, ...others], feeds }, at) => {
          const [count, classes] = [others.length + 1, classifier.rows];
          const labels = floatTensor(
            set.labels.subarray(first * classes, (first + count) * classes),
            [count, classes],
          );
          return {
            ...feeds,
            ...maskOf(count, () => 1),
            [LABELS]: labels,
            [TEACHER]: answers[at][logits],
          };
        });
      }
      const plain = await feedsOf(made);
      const observers = await observe(
        assignment,
        passOver(draft, 'float', batchesIn(made), [...layout.sites.keys()]),
      );
      const ranges = new Map([...observers].map(([value, { range }]) => [value, range]));
      const student = new DynamicModel(
        assignment,
        draft,
        layout,
        ranges,
        randomFrom(seedFor(seed, 'selector')),
      );
      const builder = new GraphBuilder(student.graph);
      const misfits = softCrossEntropies(builder, logits, builder.input(LABELS, 'float32'));
      const run = (weights: Weights, wanted: Value[], batches: Feeds[]): Promise<Feeds[]> =>
        valuesOf({ path, graph: builder.graph }, weights, wanted, batches, context);

      const { weights, losses } = await trainInLegs(
        {
          name: 'leg',
          title: 'Fine-tuning',
          path,
          seed,
          steps,
          work,
          graph: builder.graph,
          weights: student.start,
          trainable: student.trainable,
          optimiser: 'nesterov',
          slack: CROSS_ENTROPY_SLACK + parameters.cost_weight,
          yardstick: 1,
          objective(into) {
            const terms = [
              average(into, misfits),
              klDivergence(into, logits, into.input(TEACHER, 'float32')),
            ];
            if (!student.choices) return into.op('Sum', terms);
            const cost = costLoss(
              into,
              student.choices,
              layout.costs,
              layout.selector.candidates,
              parameters.cap === 'mean',
            );
            // Without its constant 1, which would hide the rest of the curve.
            const excess = into.op('Sub', [cost, into.float(1)]);
            return into.op('Sum', [
              ...terms,
              into.op('Mul', [excess, into.float(parameters.cost_weight)]),
            ]);
          },
          async feeds(leg, now, random) {
            if (leg < LEGS / 2) return plain;
            const found = await run(now, [misfits], plain);
            return feedsOf(
              mixUp(
                made,
                found.flatMap((each) => [...(each[misfits].data as Float32Array)]),
                random,
              ),
            );
          },
          draw: (feeds, random) =>
            maskOf(feeds[LABELS].shape[0], () => (random() < DROPOUT ? 0 : 1 / (1 - DROPOUT))),
          rateOf: (name, step) =>
            rateAt(
              {
                rate: student.selectorWeights.includes(name)
                  ? parameters.selector_rate
                  : parameters.learning_rate,
                decay: 'cosine',
              },
              step,
              steps,
            ),
          measure: () => null,
        },
        stage,
        meter,
        context,
      );
      const [{ name: output }] = graph.outputs;
      const [found] = await run(weights, [...student.results, output], plain.slice(0, 1));
      student.putIntoDraft(weights, found);

      const images = imagesOf(subject, made.images);
      const figures: Record<string, unknown> = { examples: images.shape[0] };
      const labels = { shape: [images.shape[0], classifier.rows], values: made.labels };
      draft.notes.push(`Learned from ${images.shape[0]} images that it made, and from no data.`);
      return {
        figures,
        probe: plain[0],
        expected: found[output],
        files: [
          imagesFile(subject, images, {}),
          {
            file: 'labels.safetensors',
            kind: 'labels',
            contents: { facts: {}, entries: [['labels', labels]] },
          },
          trainedWeights(student.graph, weights),
        ],
        async review(test) {
          const own = await reviewOf(draft, layout, batchesIn(made));
          const real =
            test &&
            (await reviewOf(
              draft,
              layout,
              await batchesOf({ ...test, indices: spread(test.indices, MOST_REVIEWED) }),
            ));
          const each = made.images.length / own.length;
          const sorted = spread(
            own.toSorted((a, b) => a.entropy - b.entropy),
            24,
          );
          const pixels = Float32Array.from(
            sorted.flatMap(({ index }) => [
              ...made.images.subarray(index * each, (index + 1) * each),
            ]),
          );
          const names = classNamesOf({
            ...assignment.settings,
            task: 'classification',
            inputs: [],
            classCount: classifier.rows,
          });
          draft.charts.push(
            ...reviewCharts(draft, layout, own, real),
            imagesChart(
              'The images it made',
              'From the easiest to the most confusing.',
              imagesOf(subject, pixels),
            ),
            lossChart('Loss', [{ label: 'Fine-tuning', points: losses }]),
            similarityChart(classifier, names),
          );
          if (!isDynamic) return;
          const all = real ?? own;
          const [meanBits, meanCost] = (['bits', 'cost'] as const).map(
            (key) => sum(all.map((x) => x[key])) / all.length,
          );
          const inputs = real?.map(({ index, widths, bits }) => ({
            example: test?.data.describe(index),
            widths,
            bits,
          }));
          Object.assign(figures, { meanBits, meanCost, inputs });
          draft.notes.push(
            `On ${real ? 'the test examples' : 'its own images'} the selector gives ${formatNumber(meanBits)} bits on average, for ${formatPercent(meanCost)} of the fixed-width model's bit operations. The output "activation_bits" has each input's widths.`,
          );
        },
      };
    },
  };
};
