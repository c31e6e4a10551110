// Thins one layer while it is refitted.
import type { Context } from '../../../compute/context';
import { adam } from '../../../train/adam';
import { descend } from '../../../train/descent';
import { applyMask, type Optimiser } from '../../../train/optimisers';
import { rateAt } from '../../../train/schedules';
import type { Kept } from '../../model/channels';
import type { Loaded } from '../../training/fineTuning';
import { withActivatedLoss } from './activated';
import type { CrossDistillParameters } from './index';
import {
  quadraticsOf,
  solveKept,
  withQuadraticLoss,
  type LayerLoss,
  type Problem,
} from './quadratic';
import type { Shrink } from './shrink';
import type { Site } from './site';
import type { Variant } from './variants';

export interface Fitting extends Pick<CrossDistillParameters, 'steps' | 'learning_rate' | 'ridge'> {
  teacher: Loaded;
  variant: Variant;
  shrink: Shrink;
  onLoss: (loss: number) => void;
}

const rampOf = (steps: number): number => Math.ceil(steps / 3);

/** Only SCD looks through the activation. Any other loss is quadratic, and is solved once the mask is known. */
export function isQuadratic({ id }: Variant, { activated }: Site): boolean {
  return id !== 'scd' || activated === undefined;
}

export function stepsOf(variant: Variant, site: Site, steps: number): number {
  return isQuadratic(variant, site) ? rampOf(steps) : steps;
}

export async function fitLayer(
  problem: Problem,
  fitting: Fitting,
  context: Context,
): Promise<{ rows: Float32Array; kept: Kept }> {
  const { teacher, variant, shrink, learning_rate: rate } = fitting;
  const { site, original } = problem;
  const [ramp, steps] = [rampOf(fitting.steps), stepsOf(variant, site, fitting.steps)];
  const rows = original.slice();
  let left = shrink(rows, 0);

  const shrinking: Optimiser = (count) => {
    const update = adam()(count);
    let step = 0;
    return (values, gradient, now) => {
      update(values, step < ramp ? gradient : applyMask(gradient, left.mask), now);
      if (step++ < ramp) left = shrink(values, step / ramp);
      else applyMask(values, left.mask);
    };
  };
  const thin = (lossOf: LayerLoss): Promise<unknown> =>
    descend(
      {
        path: teacher.path,
        parameters: [rows],
        steps,
        optimiser: shrinking,
        schedule: { rate },
        // Batches differ, so the weights settle only if the rate falls.
        rateOf: (_, step) =>
          step < ramp ? rate : rateAt({ rate, decay: 'cosine' }, step - ramp, steps - ramp),
        // The loss starts at 0 and rises with the sparsity, which is no runaway.
        yardstick: Infinity,
        async slope(step) {
          const { loss, gradient } = await lossOf(rows, step);
          fitting.onLoss(loss);
          return { loss, gradients: [gradient] };
        },
      },
      context,
    );

  const forms = await quadraticsOf(problem, variant.mixings, fitting.ridge, context);
  const { activated } = site;
  if (activated && !isQuadratic(variant, site)) {
    await withActivatedLoss(
      teacher,
      problem,
      { activated, mixing: variant.mixings[0], forms },
      context,
      thin,
    );
    return { rows, kept: left.kept };
  }
  await withQuadraticLoss(problem, forms, context, thin);
  return { rows: await solveKept(forms, original, left.mask, context), kept: left.kept };
}
