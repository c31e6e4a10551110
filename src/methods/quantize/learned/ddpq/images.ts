// DDPQ's images, from easy to confusing, and the mixup of the easiest.
import type { Contents, Part } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import type { Matrix } from '../../../../compute/linalg';
import { allOf, joined } from '../../../../compute/numbers';
import { randomFrom, seedFor } from '../../../../compute/random';
import { floatTensor } from '../../../../graph/builder';
import { average, softCrossEntropies } from '../../../../train/losses';
import type { LossMeter } from '../../../../train/meter';
import type { Stage } from '../../../learning';
import { flat, keptOf } from '../synthesis/album';
import { Studio, type StudioPlan } from '../synthesis/studio';
import type { Subject } from '../synthesis/subject';
import type { DdpqParameters } from './index';
import { drawLabels } from './labels';

/** A row of each for every image. */
export interface Labelled {
  images: Float32Array;
  labels: Float32Array;
}

export function pixelPlan({
  image_batch: together,
  samples,
  patience,
}: DdpqParameters): StudioPlan {
  return { count: Math.min(together, samples), swing: false, rate: 0.5, patience };
}

export async function makeImages(
  subject: Subject,
  classifier: Matrix<Float32Array>,
  parameters: DdpqParameters,
  { seed, stage, meter, work }: { seed: number; stage: Stage; meter: LossMeter; work: number },
  context: Context,
): Promise<Labelled> {
  const [plan, steps] = [pixelPlan(parameters), parameters.image_steps];
  const rounds = Math.ceil(parameters.samples / plan.count);
  const parts: Part<unknown>[] = [];
  for (const round of allOf(rounds)) {
    const shoot = async (): Promise<Contents<unknown>> => {
      const random = randomFrom(seedFor(seed, 'images', round));
      const labels = drawLabels(classifier, plan.count, parameters, random);
      const studio = new Studio(subject, plan, random);
      meter.begin(`Making images, batch ${round + 1} of ${rounds}`, ['Statistics', 'Labels']);
      await studio.shoot(
        {
          steps,
          terms(builder, { loss, logits }) {
            const targets = builder.constant(floatTensor(labels, [plan.count, classifier.rows]));
            const misfit = average(builder, softCrossEntropies(builder, logits, targets));
            return [loss, builder.op('Mul', [misfit, builder.float(parameters.label_weight)])];
          },
          onStep: (terms) => meter.record(terms, work),
        },
        meter,
        context,
      );
      return keptOf(studio, {}, [['labels', flat(labels)]]);
    };
    parts.push(await stage(`images-${round}`, shoot, () => meter.skip(steps * work)));
  }
  const [images, labels] = ['images', 'labels'].map((name) =>
    joined(parts.map((part) => part.floats(name))),
  );
  return { images, labels };
}

const MIXED_SHARE = 0.25;

/** Each of the images with the lowest loss is blended with another of them, and so is its label. */
export function mixUp(given: Labelled, losses: number[], random: () => number): Labelled {
  const mixed = { images: given.images.slice(), labels: given.labels.slice() };
  const easiest = allOf(losses.length)
    .sort((a, b) => losses[a] - losses[b])
    .slice(0, MIXED_SHARE * losses.length);
  for (const one of easiest) {
    const [other, share] = [easiest[Math.floor(random() * easiest.length)], random()];
    for (const side of ['images', 'labels'] as const) {
      const [from, width] = [given[side], given[side].length / losses.length];
      for (let at = 0; at < width; at++)
        mixed[side][one * width + at] =
          share * from[one * width + at] + (1 - share) * from[other * width + at];
    }
  }
  return mixed;
}
