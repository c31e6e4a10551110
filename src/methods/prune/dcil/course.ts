// What the loop refuses and what it will take, before any of it runs.
import type { Context } from '../../../compute/context';
import { differentiable } from '../../../graph/autodiff';
import { formatPercent, plural } from '../../../protocol/format';
import type { Assignment, Course } from '../../rework';
import { trainsNorms } from '../../training/fineTuning';
import { checkHasClasses } from '../../training/labels';
import { PER_STEP, Profile, weightCount } from '../../training/profile';
import { checkTrainable, examplesOf } from '../../training/trainee';
import type { Chooser } from './choosers';
import { Examiner, GLANCE } from './examiner';
import { MEASURED_CHANGES, type Loop } from './loop';
import type { Looping } from './parameters';
import { ownWeights, Paths } from './paths';

/** Beyond those of any training: the masks, the masked weights and the second path's gradients. */
const EXTRA_COPIES = 4;

export interface LoopPlan {
  course: Omit<Course, 'run'>;
  /** For the report. */
  note: string;
  open(): Promise<Loop>;
}

export async function planLoop(
  assignment: Assignment,
  parameters: Looping,
  chooser: Chooser,
  hasDense: boolean,
  context: Context,
): Promise<LoopPlan> {
  const { path, layers, seed } = assignment;
  const { steps } = parameters;
  checkHasClasses(assignment, 'Pruning while training');
  checkTrainable(assignment);
  const examples = examplesOf(assignment, 5);
  const profile = await Profile.ofExamples(assignment, examples, context);
  const graph = differentiable(assignment.graph, path);
  const count = Math.min(parameters.samples, examples.indices.length);
  const batchSize = Math.min(parameters.batch_size, count);
  const isLive = trainsNorms(graph, batchSize);
  const lines = hasDense ? ['Pruned path', 'Dense path'] : ['Pruned path'];
  const forward = batchSize * profile.multiplications(layers);
  const work = lines.length * (3 * forward + PER_STEP);
  const glances = 2 * Math.min(MEASURED_CHANGES, steps / parameters.period);
  const notes = [...(chooser.course.notes ?? [])];
  if (!isLive && graph.nodes.some(({ op }) => op === 'BatchNormalization'))
    notes.push(
      'Its BatchNorms keep their stored statistics, since the batches are small or the statistics are shared.',
    );
  const labels = examples.data.labelled ? '' : ", labelled with the original's answers";
  return {
    course: {
      ...chooser.course,
      notes,
      cost: {
        multiplications: steps * work + glances * (GLANCE.statistics + GLANCE.held) * forward,
        updates: (1 + lines.length) * steps * weightCount(layers),
      },
      bytes:
        4 * (count * profile.sizeOf(graph.inputs[0].name) + EXTRA_COPIES * weightCount(layers)),
    },
    note: `Trained for ${plural(steps, 'step')} on four fifths of ${plural(count, 'example')}${labels}.`,
    async open() {
      const own = ownWeights(graph, layers, chooser.layers);
      const paths = new Paths({ path, graph, masked: chooser.masked, own, hasDense, isLive });
      const examiner = await Examiner.open(assignment, parameters, isLive, context);
      return { parameters, paths, lines, chooser, examiner, seed, work };
    },
  };
}

const HEAVY_LOSS = 0.1;

/** The loop lets the loss rise, so a run that went wrong is told by its accuracy. */
export function warningsOn(original: number, result: number): string[] {
  if (result >= original - HEAVY_LOSS) return [];
  return [
    `Held-out accuracy fell from ${formatPercent(original)} to ${formatPercent(result)}. Less sparsity, more steps or another learning_rate may keep more.`,
  ];
}
