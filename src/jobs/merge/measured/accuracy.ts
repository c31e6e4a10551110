// What a merge cost: the base, each expert and the merged body, all under that expert's head.
import type { Checkpoint } from '../../../checkpoint/types';
import type { Context } from '../../../compute/context';
import { sum } from '../../../compute/spans';
import { meanOf, metricFor, nanNotes, taskAccuracy } from '../../../evaluate/metrics';
import { predict } from '../../../evaluate/predict';
import { readFloats } from '../../../graph/weights';
import type { AccuracyReport, TaskAccuracy } from '../../../protocol/accuracy';
import { ProgressMeter } from '../../../protocol/progress';
import { predictorOf } from '../../running/runnable';
import type { MergePlan } from '../plan';
import type { Trial } from './trials';
import { valuesIn } from './written';

/** Reads the merged values back from `output`, so that rounding to its dtype is measured too. */
export async function measureAccuracy(
  { lineup }: MergePlan,
  trials: Trial[],
  output: Checkpoint,
  context: Context,
): Promise<AccuracyReport> {
  const hasBase = lineup.inputs.base !== undefined;
  const meter = new ProgressMeter(
    'Measuring accuracy',
    sum(trials.map(({ test }) => test.indices.length)) * (hasBase ? 3 : 2),
    context.onProgress,
  );
  const written = valuesIn(output);
  const notes = trials.flatMap(({ name, test }) =>
    test.data.notes.map((note) => `${name}: ${note}`),
  );

  const tasks: TaskAccuracy[] = [];
  for (const { name, model, test, bodyOf } of trials) {
    const { data, indices } = test;
    const expertModel = predictorOf(model);
    const [result, expert] = await predict(
      [predictorOf(model, bodyOf(written)), expertModel],
      data,
      indices,
      context,
      meter,
    );
    const baseModel = predictorOf(
      model,
      bodyOf((tensor) => readFloats(tensor.base)),
    );
    const inStep = metricFor(model.task, data) === 'cosine';
    const [base] = hasBase
      ? await predict(
          inStep ? [baseModel, expertModel] : [baseModel],
          data,
          indices,
          context,
          meter,
        )
      : [];
    notes.push(...nanNotes([result, expert]).map((note) => `${name}: ${note}`));
    tasks.push(taskAccuracy(name, model.task, data, { result, expert, base }));
  }
  if (trials.some(({ test }) => test.indices.length < test.data.size)) {
    notes.unshift(
      'Half of the examples served for tuning or Fisher values. Accuracy is measured on the other half.',
    );
  }
  return { prr: meanOf(tasks.map(({ prr }) => prr)), tasks, notes };
}
