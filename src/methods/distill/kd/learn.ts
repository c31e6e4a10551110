import { sum } from '../../../compute/numbers';
import { realRows } from '../../../data/batches';
import type { Batch } from '../../../data/types';
import { floatTensor } from '../../../graph/builder';
import type { Graph, HostTensor } from '../../../graph/types';
import { plural } from '../../../protocol/format';
import { softCrossEntropies, total } from '../../../train/losses';
import { LossMeter } from '../../../train/meter';
import type { Planner } from '../../rework';
import {
  accuracyOn,
  fineTune,
  fineTuningCharts,
  labelledBy,
  logitsOn,
} from '../../training/fineTuning';
import { byLabels, logitsOf, meanProbabilities, type Supervision } from '../../training/labels';
import { PER_STEP } from '../../training/profile';
import { examplesOf, usualRate, weightsOf, withHeldOut } from '../../training/trainee';
import { planStudent } from '../student';
import type { KdParameters } from './index';

const [TARGETS, ENTROPY] = ['kd~targets', 'kd~entropy'];

/** alpha * T^2 * KL(teacher || student) + (1 - alpha) * cross-entropy, over the rows that are not padding. */
export function byTeacher(
  graph: Graph,
  batches: Batch[],
  logits: HostTensor[],
  { alpha, temperature }: Pick<KdParameters, 'alpha' | 'temperature'>,
): Supervision {
  const hard = byLabels({ graph }, batches);
  return {
    ...hard,
    objective(builder) {
      const softened = builder.op('Div', [logitsOf(graph), builder.float(temperature)]);
      const cross = total(
        builder,
        softCrossEntropies(builder, softened, builder.input(TARGETS, 'float32')),
      );
      const divergence = builder.op('Sub', [cross, builder.input(ENTROPY, 'float32', [])]);
      const soft = builder.op('Mul', [divergence, builder.float(alpha * temperature ** 2)]);
      if (alpha === 1) return soft;
      return builder.op('Add', [
        soft,
        builder.op('Mul', [hard.objective(builder), builder.float(1 - alpha)]),
      ]);
    },
    feeds: batches.map((batch, at) => {
      const targets = meanProbabilities(batch, logits[at], temperature);
      const shares = targets.data as Float32Array;
      const rows = realRows(batch, targets.shape[0]).filter(Boolean).length;
      const entropy = -sum(shares.map((share) => share && share * Math.log(share * rows)));
      return { ...hard.feeds[at], [TARGETS]: targets, [ENTROPY]: floatTensor([entropy], []) };
    }),
  };
}

export const plan: Planner<KdParameters> = async (assignment, parameters, context) => {
  const { steps, batch_size: batchSize } = parameters;
  const { graph, seed } = assignment;
  const examples = examplesOf(assignment, 5);
  const planned = await planStudent(assignment, parameters, context);
  const { multiplications, profile } = planned;
  const rate = parameters.learning_rate ?? usualRate(planned.origin, batchSize);
  const count = Math.min(parameters.samples, examples.indices.length);
  const work = 3 * Math.min(batchSize, count) * multiplications.student + PER_STEP;
  const alpha = examples.data.labelled ? parameters.alpha : 1;
  return {
    ...planned.course,
    cost: {
      multiplications: steps * work + count * multiplications.teacher,
      updates: steps * planned.weightCount,
    },
    bytes: 4 * count * (profile.sizeOf(graph.inputs[0].name) + 2 * profile.sizeOf(logitsOf(graph))),
    async run(stage) {
      const meter = new LossMeter(steps * work, context.onProgress);
      const [teacher, student] = [
        { ...assignment, weights: weightsOf(assignment) },
        planned.open(),
      ];
      const { training, held: unlabelled } = await withHeldOut(examples, parameters, seed);
      const held = await labelledBy(teacher, unlabelled, context);
      const logits = await logitsOn(teacher, training, context);
      const supervision = byTeacher(student.graph, training, logits, { ...parameters, alpha });
      const tuned = await fineTune(
        { ...student, ...supervision, held, seed, steps, batchSize, rate, work },
        stage,
        meter,
        context,
      );
      return {
        weights: tuned.weights,
        narrowing: student.narrowing,
        charts: fineTuningCharts(tuned, 'The student', [
          'The teacher',
          await accuracyOn(teacher, held, context),
        ]),
        notes: [
          ...student.notes,
          `Trained for ${plural(steps, 'step')} at the rate ${rate} on four fifths of ${plural(count, 'example')}${examples.data.labelled ? '' : ', without labels'}.`,
        ],
        figures: { examples: count, alpha },
      };
    },
  };
};
