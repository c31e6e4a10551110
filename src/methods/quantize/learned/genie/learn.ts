import type { Context } from '../../../../compute/context';
import { sum } from '../../../../compute/numbers';
import { formatList, formatPercent } from '../../../../protocol/format';
import { LossMeter } from '../../../../train/meter';
import { totalOf } from '../../../learning';
import type { Assignment, Course, Teacher } from '../course';
import { noteOnUntrained, stretchesOf } from '../reconstruction';
import { unitsOf } from '../units';
import { blockCharts, overall } from './charts';
import { madeImages } from './images';
import type { GenieParameters } from './parameters';
import { costOfBlock, reconstruct } from './reconstruct';
import { Nearest } from './start';
import { givenExamples, type Supply } from './supply';

/** With more weights left between two codes, hardening undoes much of what was learned. */
const TOO_UNDECIDED = 0.1;
/** A block's input on both sides, its target, and its output. */
const COPIES_HELD = 4;

/** GENIE-M on the examples that `supply` finds. */
export function courseOn(
  assignment: Assignment,
  supply: Supply,
  parameters: GenieParameters,
  context: Context,
): Course {
  const stretches = stretchesOf(assignment, unitsOf(assignment.graph));
  const { profile } = supply;
  const cost = totalOf([
    supply,
    ...stretches.map((each) => costOfBlock(each, profile, parameters)),
  ]);
  return {
    cost,
    bytes: 4 * COPIES_HELD * supply.count * profile.largest(),
    async run(draft, stage) {
      const meter = new LossMeter(cost.multiplications, context.onProgress);
      const nearest = new Nearest(assignment);
      const { batches, files, figures } = await supply.get({ draft, nearest, stage, meter });
      const site = { draft, nearest, batches, profile, parameters, meter, context };
      const outcomes = await reconstruct(site, stretches, stage);

      const undecided = overall(outcomes, (each) => each.undecided);
      const unhelped = outcomes
        .filter(({ errors }) => errors[1] > errors[0])
        .map(({ label }) => label);
      draft.charts.push(...blockCharts(outcomes));
      draft.notes.push(...noteOnUntrained(assignment, stretches));
      if (unhelped.length > 0)
        draft.notes.push(`Nearest rounding was better, and is kept, in: ${formatList(unhelped)}.`);
      if (undecided > TOO_UNDECIDED)
        draft.warnings.push(
          `${formatPercent(undecided)} of the weights had not chosen a code when training ended. Raise steps or rounding_rate.`,
        );
      const blocks = outcomes.map(({ label, errors: [rounded, learned], flipped }) => ({
        label,
        rounded,
        learned,
        flipped,
      }));
      const examples = sum(batches.map(({ indices }) => indices.length));
      return {
        figures: { examples, undecided, blocks, ...figures },
        files,
        probe: batches[0].feeds,
      };
    },
  };
}

export const teach: Teacher<GenieParameters> = async (assignment, parameters, context) => {
  const supply = await (assignment.examples ? givenExamples : madeImages)(
    assignment,
    parameters,
    context,
  );
  return courseOn(assignment, supply, parameters, context);
};
