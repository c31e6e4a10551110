// Where GENIE-M's examples come from.
import type { Context } from '../../../../compute/context';
import type { Batch } from '../../../../data/types';
import { plural } from '../../../../protocol/format';
import type { LossMeter } from '../../../../train/meter';
import type { Deliverable, Stage } from '../../../learning';
import { Profile } from '../../../training/profile';
import { batchesFrom, examplesOf } from '../../../training/trainee';
import type { Draft } from '../../model/draft';
import type { Assignment } from '../course';
import type { GenieParameters } from './parameters';
import type { Nearest } from './start';

export interface Workshop {
  draft: Draft;
  nearest: Nearest;
  stage: Stage;
  meter: LossMeter;
}

export interface Supply {
  profile: Profile;
  count: number;
  multiplications: number;
  get(workshop: Workshop): Promise<{ batches: Batch[]; files?: Deliverable[]; figures?: object }>;
}

export const FEWEST_EXAMPLES = 16;

export async function givenExamples(
  assignment: Assignment,
  parameters: GenieParameters,
  context: Context,
): Promise<Supply> {
  const examples = examplesOf(assignment, FEWEST_EXAMPLES);
  const count = Math.min(parameters.samples, examples.indices.length);
  return {
    profile: await Profile.ofExamples(assignment, examples, context),
    count,
    multiplications: 0,
    async get({ draft }) {
      draft.notes.push(`Learned from ${plural(count, 'example')}.`);
      return { batches: await batchesFrom(examples, parameters, assignment.seed) };
    },
  };
}
