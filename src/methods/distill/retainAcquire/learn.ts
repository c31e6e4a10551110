import { InputError } from '../../../protocol/errors';
import { formatList } from '../../../protocol/format';
import { rateAt } from '../../../train/schedules';
import { parameterError } from '../../parameters';
import type { Planner } from '../../rework';
import type { Trainee } from '../../training/trainee';
import type { Aim } from '../dataFree/adversary';
import { courseOf, type Match } from '../dataFree/arena';
import {
  checkReachesPixels,
  noteOnStatistics,
  planPair,
  workOf,
  type Work,
} from '../dataFree/pair';
import { ITERATION, LINES } from './charts';
import { retainingGame } from './game';
import { designOf, generatorLoss } from './generator';
import type { Mode, RetainAcquireParameters } from './index';
import { unheldKinks } from './kinks';

/** Through the student in one step, on the new and on the remembered images. */
const PASSES: Record<Mode, [fresh: number, old: number]> = {
  'no-memory': [1, 0],
  replay: [1, 1],
  'first-order': [1, 2],
  exact: [3, 2],
};

function checkMemory(parameters: RetainAcquireParameters): void {
  const { epochs, memory_every: every, batch_size: size, memory_batch_size: kept } = parameters;
  if (kept > size)
    throw parameterError(
      'memory_batch_size',
      `It is ${kept}, and the images are taken from a batch of ${size}.`,
      'Give at most batch_size.',
    );
  if (every >= epochs)
    throw parameterError(
      'memory_every',
      `Nothing would be remembered before the last of the epochs (${epochs}) has ended.`,
      'Give fewer than epochs, or set mode to no-memory.',
    );
}

function checkKinks({ graph, path }: Trainee): void {
  const unheld = unheldKinks(graph);
  if (unheld.length > 0)
    throw new InputError(
      path,
      `The exact mode cannot measure a curvature across the kinks of its ${formatList(unheld, 5)}.`,
      'Set mode to first-order.',
    );
}

function workOfStudentStep(work: Work, parameters: RetainAcquireParameters): number {
  const { mode, batch_size: size, memory_batch_size: kept } = parameters;
  const [fresh, old] = PASSES[mode];
  return work.lesson(size) + fresh * work.studentPass(size) + old * work.studentPass(kept);
}

export const plan: Planner<RetainAcquireParameters> = async (assignment, parameters, context) => {
  const { mode, batch_size: size, memory_batch_size: kept, learning_rate: rate } = parameters;
  const remembers = mode !== 'no-memory';
  if (remembers) checkMemory(parameters);
  const pair = await planPair(assignment, parameters, remembers ? kept : size, context);
  checkReachesPixels(pair);
  if (mode === 'exact') checkKinks(pair.student.origin);
  const aim: Aim = {
    design: designOf(pair, parameters),
    loss: generatorLoss(pair, parameters),
    batchSize: size,
    rate: parameters.generator_rate,
    weightDecay: 0,
  };
  const work = workOf(pair, aim.design);
  const match: Match = {
    round: ITERATION,
    rounds: parameters.epochs * parameters.iterations,
    losses: [LINES.acquired],
    rateAt: (step, steps) => rateAt({ rate, decay: 'cosine' }, step, steps),
    work: {
      generatorStep: work.generatorStep(size),
      studentStep: workOfStudentStep(work, parameters),
    },
    making: aim.design.multiplications,
    keptImages: remembers ? parameters.memory_batches * kept : 0,
    notes: [
      ...noteOnStatistics(pair, parameters),
      ...(pair.norms.length > 0
        ? ["The images also match the teacher's BatchNorm statistics, which the paper's do not."]
        : []),
    ],
    figures: { mode, matchedNorms: pair.norms.length },
    open: (arena) => retainingGame(arena, aim, parameters),
  };
  return courseOf(pair, match, parameters, context);
};
