// What refitting a layer takes.
import { elementCount } from '../../../compute/dtypes';
import type { Cost } from '../../learning';
import { widthOf } from '../../model/layout';
import type { Profile } from '../../training/profile';
import { isQuadratic, stepsOf } from './fit';
import type { Goal } from './goal';
import type { CrossDistillParameters } from './index';
import type { Site } from './site';
import type { Variant } from './variants';

/** In multiplications of the runtime: unfolding one input, any step, and one in a factorisation. */
const DEARNESS = { unfolding: 1000, step: 5e6, solving: 25 };
/** Ranking and shrinking take as long as this many updates of Adam. */
const UPDATES_PER_STEP = 3;

export function layerCost(
  variant: Variant,
  site: Site,
  { goal, profile, examples }: { goal: Goal; profile: Profile; examples: number },
  parameters: CrossDistillParameters,
): Required<Cost> {
  if (variant.mixings.length === 0) return { multiplications: 0, updates: 0 };
  const { layer, output, groups } = site;
  const [width, weights] = [widthOf(layer), elementCount(layer.shape)];
  const [steps, forward] = [
    stepsOf(variant, site, parameters.steps),
    profile.multiplications([layer]),
  ];
  const unfolded = (examples * profile.sizeOf(output) * groups * width) / layer.channels;
  const gathering = 2 * (examples * forward + unfolded * (width + DEARNESS.unfolding));
  const density = goal.densityOf?.(site);
  const solving =
    (DEARNESS.solving * (density ? layer.channels * (density * width) ** 3 : width ** 3)) / 6;
  const fitting = isQuadratic(variant, site)
    ? steps * weights * width + solving
    : 2 * steps * Math.min(examples, parameters.batch_size) * forward;
  return {
    multiplications: gathering + fitting + steps * DEARNESS.step,
    updates: UPDATES_PER_STEP * steps * weights,
  };
}
