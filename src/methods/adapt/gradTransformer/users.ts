// The users' side: fine-tunes of the small model on their data, and the baselines that need that data.
import type { Context } from '../../../compute/context';
import { split, whole } from '../../../compute/spans';
import { mixed } from '../../../data/batches';
import type { Batch } from '../../../data/types';
import { plural } from '../../../protocol/format';
import type { Cost, Stage } from '../../learning';
import type { Assignment } from '../../rework';
import { answered } from '../../training/labels';
import { examplesOf } from '../../training/trainee';
import type { Case } from './controls';
import { effortOf, tuningCost } from './effort';
import type { GradTransformerParameters } from './index';
import { meanOf, type Pair, type Size } from './packing';
import type { Settings } from './settings';
import { fineTunes, seriesOn, type Series } from './shadows';
import { withUpdates, type Side, type Workshop } from './side';
import { batchesFor, sharedWith, type Shared } from './tasks';

export interface Users {
  costs: Cost[];
  notes: string[];
  warnings: string[];
  run(workshop: Workshop, stage: Stage): Promise<Case>;
}

/** Whether the small model's answers to its batches can label the large one's. */
function lineUp({ small, large }: Pair<Batch[]>): boolean {
  const [ours, theirs] = [small, large].map((batches) =>
    batches.map(({ indices, labels }) => [indices, labels]).join(';'),
  );
  return ours === theirs;
}

async function labelledBySmall(
  side: Side,
  update: Float32Array,
  { small, large }: Pair<Batch[]>,
  context: Context,
): Promise<Batch[]> {
  const [labels] = await withUpdates(
    side,
    [update],
    small,
    (logits) => small.map((batch, at) => answered(batch, logits[at]).labels),
    context,
  );
  return large.map((batch, at) => ({ ...batch, labels: labels[at] }));
}

/** Each user gets as many examples as a shadow fine-tune had, so that the updates are alike in kind. */
export async function planUsers(
  assignment: Assignment,
  sides: Pair<Side>,
  settings: Settings,
  { users, compare }: GradTransformerParameters,
  context: Context,
): Promise<Users> {
  const examples = mixed(examplesOf(assignment, users), assignment.seed);
  const { data, indices: all } = await sharedWith(sides.small.trainee, examples, assignment);
  const each = Math.min(settings.subset_size, Math.floor(all.length / users));
  const used: Shared = { data, indices: all.slice(0, each * users) };
  const shares = [...split(whole(each * users), each)].map(({ start }) => ({
    data,
    indices: all.slice(start, start + each),
  }));
  const effort = await effortOf(sides, used, settings, context);
  const batches = {
    small: await batchesFor('small', used, settings.batch_size),
    large: await batchesFor('large', used, settings.batch_size),
  };
  const teaches = compare && lineUp(batches);
  return {
    costs: [tuningCost(effort.small, users), tuningCost(effort.large, +compare + +teaches)],
    warnings: [],
    notes: [
      `${users > 1 ? `Each of ${users} fine-tunes` : 'The fine-tune'} of the small model learns from ${each} of your ${plural(all.length, 'example')}.`,
      ...(compare && !teaches
        ? [
            "The two models batch or label the data differently, so the large one is not trained on the small one's labels.",
          ]
        : []),
    ],
    async run(workshop, stage) {
      const tune = async (
        size: Size,
        name: string,
        runs: Pick<Series, 'count' | 'batches'>,
      ): Promise<Float32Array[]> => {
        const title = `Fine-tuning the ${size} model on your data`;
        const series = { ...runs, name, title, side: sides[size], work: effort[size].perStep };
        return (await fineTunes(series, workshop, stage)).flat();
      };
      const updates = await tune('small', 'users', seriesOn('small', shares, workshop));
      if (!compare) return { updates };
      const [direct, taught] = await tune('large', 'baselines', {
        count: teaches ? 2 : 1,
        batches: async (run) =>
          run === 0
            ? batches.large
            : labelledBySmall(sides.small, meanOf(updates), batches, workshop.context),
      });
      return { updates, direct, taught };
    },
  };
}
