// The fine-tuning with which a pruning may end.
import type { Context } from '../../compute/context';
import type { Weights } from '../../graph/types';
import { plural } from '../../protocol/format';
import { LossMeter } from '../../train/meter';
import type { Stage } from '../learning';
import type { Course, Reworked } from '../rework';
import {
  accuracyOn,
  fineTune,
  fineTuningCharts,
  labelledBy,
  masksOfZeros,
} from '../training/fineTuning';
import { byLabels, checkHasClasses } from '../training/labels';
import { PER_STEP, Profile, weightCount } from '../training/profile';
import {
  checkTrainable,
  examplesOf,
  usualRate,
  weightsOf,
  withHeldOut,
  type Trainee,
} from '../training/trainee';
import type { Recovering } from './parameters';

export interface Recovery extends Required<Pick<Course, 'cost' | 'bytes'>> {
  /** `pruned` has all the weights. Without masks it has to be narrowed. */
  run(
    pruned: Reworked & { weights: Weights },
    masks: Weights | undefined,
    stage: Stage,
  ): Promise<Reworked>;
}

/** Undefined where no steps are asked for. `left` is the share of the multiply-adds that the pruning leaves. */
export async function planRecovery(
  trainee: Trainee,
  parameters: Recovering,
  context: Context,
  left = 1,
): Promise<Recovery | undefined> {
  const {
    recovery_steps: steps,
    recovery_samples: samples,
    batch_size: batchSize,
    recovery_rate: rate = usualRate(trainee, batchSize),
  } = parameters;
  if (steps === 0) return undefined;
  const { model, path, seed } = trainee;
  checkHasClasses(trainee, 'Fine-tuning');
  checkTrainable(trainee);
  const examples = examplesOf(trainee, 5);
  const profile = await Profile.ofExamples(trainee, examples, context);
  const count = Math.min(samples, examples.indices.length);
  const work =
    3 * left * Math.min(batchSize, count) * profile.multiplications(model.layers) + PER_STEP;
  return {
    cost: { multiplications: steps * work, updates: steps * left * weightCount(model.layers) },
    bytes: 4 * count * profile.sizeOf(trainee.graph.inputs[0].name),
    async run(pruned, masks, stage) {
      const original = { ...trainee, weights: weightsOf(trainee) };
      const split = await withHeldOut(examples, { samples, batch_size: batchSize }, seed);
      const training = await labelledBy(original, split.training, context);
      const held = await labelledBy(original, split.held, context);
      const { graph } = pruned.narrowing ?? trainee;
      const earlier = masksOfZeros(model.layers, original.weights);
      const sparse = model.layers.filter(({ name }) => earlier.has(name));
      const tuned = await fineTune(
        {
          ...byLabels({ graph }, training),
          path,
          graph,
          weights: pruned.weights,
          // What an earlier pruning zeroed stays zero too.
          masks: new Map([...(masks ?? []), ...masksOfZeros(sparse, pruned.weights)]),
          held,
          seed,
          steps,
          batchSize,
          rate,
          work,
        },
        stage,
        new LossMeter(steps * work, context.onProgress),
        context,
      );
      const before = await accuracyOn(original, held, context);
      const labels = examples.data.labelled ? '' : ", labelled with the original's answers";
      return {
        ...pruned,
        weights: tuned.weights,
        charts: [
          ...fineTuningCharts(tuned, 'Pruned', ['The original', before]),
          ...(pruned.charts ?? []),
        ],
        notes: [
          ...(pruned.notes ?? []),
          `Fine-tuned for ${plural(steps, 'step')} at the rate ${rate} on four fifths of ${plural(count, 'example')}${labels}.`,
        ],
      };
    },
  };
}
