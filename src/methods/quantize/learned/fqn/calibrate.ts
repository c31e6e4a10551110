// FQN's ranges and grids, without its fine-tuning.
import { plural } from '../../../../protocol/format';
import { Profile } from '../../../training/profile';
import { batchesFrom, examplesOf } from '../../../training/trainee';
import type { Teacher } from '../course';
import { settlePlainly } from '../grids';
import { putSiteGrids } from '../sites';
import type { CalibrationParameters } from './index';
import { fixRanges, sitesOf } from './ranges';

/** Its passes, with what counting the values takes, in forward passes. */
export const CALIBRATION_PASSES = 8;

export const teach: Teacher<CalibrationParameters> = async (assignment, parameters, context) => {
  const examples = examplesOf(assignment, 1);
  const count = Math.min(parameters.samples, examples.indices.length);
  const profile = await Profile.ofExamples(assignment, examples, context);
  return {
    cost: {
      multiplications:
        CALIBRATION_PASSES * count * profile.multiplications(assignment.model.layers),
    },
    async run(draft) {
      context.onProgress?.({ stage: 'Finding percentiles', fraction: 0 });
      const [batches, sites] = [
        await batchesFrom(examples, parameters, assignment.seed),
        sitesOf(assignment),
      ];
      putSiteGrids(draft, sites, await fixRanges(assignment, draft, sites, batches, parameters));
      await settlePlainly(draft, assignment.layers);
      draft.notes.push(`Calibrated on ${plural(count, 'example')}, and not fine-tuned.`);
      return { figures: { examples: count }, probe: batches[0].feeds };
    },
  };
};
