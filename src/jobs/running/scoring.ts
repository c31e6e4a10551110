// One model's score on one task, alone or against a reference.
import { basename } from 'node:path';
import type { Context } from '../../compute/context';
import type { Examples } from '../../data/batches';
import { nanNotes, taskAccuracy } from '../../evaluate/metrics';
import { predict, type Predictor } from '../../evaluate/predict';
import type { AccuracyReport } from '../../protocol/accuracy';
import { ProgressMeter } from '../../protocol/progress';
import type { Runnable } from './runnable';

/** `model` says what the predictors' outputs are. */
export async function scoreOn(
  { task: kind, vae, outputs, checkpoint: { config } }: Runnable,
  predictors: [Predictor] | [Predictor, Predictor],
  { data, indices }: Examples,
  context: Context,
  notes: string[] = [],
): Promise<AccuracyReport> {
  const name = basename(data.path);
  const meter = new ProgressMeter(
    'Evaluating',
    indices.length * predictors.length,
    context.onProgress,
  );
  if (vae) {
    const { likelihoodAccuracy } = await import('../../evaluate/vae/measure');
    const found = await likelihoodAccuracy(
      name,
      predictors,
      vae,
      { data, indices },
      context,
      meter,
    );
    return { prr: null, tasks: [found.task], notes: [...data.notes, ...notes, ...found.notes] };
  }
  if (kind === 'detection') {
    const { detectionAccuracy } = await import('../../evaluate/detection/measure');
    const task = await detectionAccuracy(
      name,
      { predictors, outputs, config },
      data,
      indices,
      context,
      meter,
    );
    const standIn = data.objects
      ? []
      : ["Without annotations, agreement is the mAP against the reference's confident boxes."];
    return { prr: task.prr, tasks: [task], notes: [...data.notes, ...notes, ...standIn] };
  }
  const scores = await predict(predictors, data, indices, context, meter);
  const task = taskAccuracy(name, kind, data, { result: scores[0], expert: scores.at(1) });
  return { prr: task.prr, tasks: [task], notes: [...data.notes, ...notes, ...nanNotes(scores)] };
}
