import { matrixOf } from '../../../../compute/linalg';
import { batchesOf } from '../../../../data/batches';
import type { Batch } from '../../../../data/types';
import { spread } from '../../../../evaluate/samples';
import { LossMeter } from '../../../../train/meter';
import { lossChart } from '../../../charts';
import { widthOf } from '../../../model/layout';
import { LEGS } from '../../../training/ledger';
import { PER_STEP, weightCount } from '../../../training/profile';
import { checkTrainable } from '../../../training/trainee';
import { readRows } from '../../grid/bands';
import { matrixIn } from '../../model/draft';
import { classifierOf, type Teacher } from '../course';
import { workOfStep } from '../genie/images';
import { imagesFile, imagesOf, inBatches } from '../synthesis/album';
import { subjectOf } from '../synthesis/subject';
import { makeImages, pixelPlan, type Labelled } from './images';
import type { DdpqParameters } from './index';
import { difficultyChart, noteWidths, reviewCharts, reviewOf, similarityChart } from './review';
import { fineTune } from './tuning';
import { layOut } from './wiring';

/** A step with all of its quantizers, in forward passes. */
const PASSES = { fixed: 5, dynamic: 9 };
/** Starting each leg's large graph takes as long as this many multiplications for each layer. */
const PER_LAYER_AND_LEG = 6e9;
const MOST_REVIEWED = 1000;

export const teach: Teacher<DdpqParameters> = async (assignment, parameters, context) => {
  const { model, seed } = assignment;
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
      const { probe, expected, file, losses } = await fineTune(
        { assignment, draft, layout, made, batchesIn },
        parameters,
        { steps, work, stage, meter },
      );

      const images = imagesOf(subject, made.images);
      const figures: Record<string, unknown> = { examples: images.shape[0] };
      const labels = { shape: [images.shape[0], classifier.rows], values: made.labels };
      draft.notes.push(`Learned from ${images.shape[0]} images that it made, and from no data.`);
      return {
        figures,
        probe,
        expected,
        files: [
          imagesFile(subject, images, {}),
          {
            file: 'labels.safetensors',
            kind: 'labels',
            contents: { facts: {}, entries: [['labels', labels]] },
          },
          file,
        ],
        async review(test) {
          const own = await reviewOf(draft, layout, batchesIn(made));
          const some = test && { ...test, indices: spread(test.indices, MOST_REVIEWED) };
          const real = some && (await reviewOf(draft, layout, await batchesOf(some)));
          draft.charts.push(
            ...reviewCharts(draft, layout, own, real),
            difficultyChart(subject, made.images, own),
            lossChart('Loss', [{ label: 'Fine-tuning', points: losses }]),
            similarityChart(classifier, assignment),
          );
          if (isDynamic) Object.assign(figures, noteWidths(draft, real ?? own, test?.data));
        },
      };
    },
  };
};
