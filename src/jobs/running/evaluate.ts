import { basename } from 'node:path';
import { matchTensors, sameShape } from '../../checkpoint/names';
import type { Checkpoint } from '../../checkpoint/types';
import { readVocabulary } from '../../checkpoint/vocabulary';
import type { Context } from '../../compute/context';
import { metricFor, needsReference, taskAccuracy } from '../../evaluate/metrics';
import { predict, type Predictor } from '../../evaluate/predict';
import { allOf, spread } from '../../evaluate/samples';
import { readFloats } from '../../graph/weights';
import { resolveParameters } from '../../methods/parameters';
import type { AccuracyReport, EvaluateRequest } from '../../protocol/accuracy';
import { InputError } from '../../protocol/errors';
import { formatInteger } from '../../protocol/format';
import { ProgressMeter } from '../../protocol/progress';
import { openModel } from '../models';
import { checkMemory, COPIES } from './memory';
import { EVALUATION_OPTIONS, type RunOptions } from './options';
import { openDataFor, openRunnable, predictorOf, type Runnable } from './runnable';

/** Both models are fed the same token ids, which must then mean the same. */
function checkSameTokens(model: Checkpoint, reference: Checkpoint): void {
  const [ours, theirs] = [readVocabulary(model), readVocabulary(reference)];
  const clashes =
    ours && theirs
      ? ours.filter((token, row) => theirs[row] !== undefined && theirs[row] !== token).length
      : 0;
  if (clashes <= (ours?.length ?? 0) / 100) return;
  throw new InputError(
    model.path,
    `Its tokenizer is not that of ${reference.path}.`,
    'Evaluate each on its own.',
  );
}

/** A merged body or a base has no head for the task, and is run under the reference's. */
function underHeadOf(reference: Runnable, body: Checkpoint): Predictor {
  const counterparts = matchTensors(reference.checkpoint, body);
  if (counterparts.size * 2 < reference.checkpoint.tensors.length) {
    throw new InputError(
      body.path,
      `It has no head for the task, and is not the body of ${reference.checkpoint.path}.`,
      'Compare two models of one task.',
    );
  }
  const predictor = predictorOf(reference, (tensor) => {
    const match = counterparts.get(tensor);
    return match && sameShape(match, tensor) ? readFloats(match) : undefined;
  });
  return { ...predictor, path: body.path };
}

export async function evaluateModel(
  request: EvaluateRequest,
  context: Context,
): Promise<AccuracyReport> {
  const options = resolveParameters(
    'evaluate',
    EVALUATION_OPTIONS,
    request.parameters ?? {},
  ) as RunOptions;
  const checkpoint = await openModel(request.model);
  const other = request.against === undefined ? undefined : await openModel(request.against);
  const model = await openRunnable(checkpoint, options, other ? [other] : []);
  const reference = other && (await openRunnable(other, options, [checkpoint]));
  for (const each of other ? [checkpoint, other] : [checkpoint])
    checkMemory(each, other ? COPIES.comparing : COPIES.running);
  if (other) checkSameTokens(checkpoint, other);

  const borrowsHead = reference !== undefined && reference.task !== model.task;
  const shape = borrowsHead ? reference : model;
  const data = await openDataFor(shape, request.data, options, reference ? [model, reference] : []);
  if (!reference && needsReference(metricFor(shape.task, data))) {
    const [subject, problem] =
      shape.task === 'features'
        ? [checkpoint.path, 'It has no head, so it gives features rather than answers.']
        : [data.path, 'It has no labels, so there is no accuracy to measure.'];
    throw new InputError(
      subject,
      problem,
      'Name a model to compare with (--against), or use a classifier and labelled data.',
    );
  }

  const indices = spread(allOf(data.size), options.samples);
  const ours = borrowsHead ? underHeadOf(reference, checkpoint) : predictorOf(model);
  const meter = new ProgressMeter(
    'Evaluating',
    indices.length * (reference ? 2 : 1),
    context.onProgress,
  );
  const [result, expert] = await predict(
    reference ? [ours, predictorOf(reference)] : [ours],
    data,
    indices,
    context,
    meter,
  );
  const task = taskAccuracy(basename(data.path), shape.task, data, { result, expert });
  const notes = [...data.notes];
  if (borrowsHead)
    notes.push(
      `${checkpoint.label} has no head for this task, so its body ran under the head of ${reference.checkpoint.label}.`,
    );
  if (indices.length < data.size)
    notes.push(
      `${formatInteger(indices.length)} of the ${formatInteger(data.size)} examples were used.`,
    );
  if (Number.isNaN(task.result) || result.examples.some(({ loss }) => Number.isNaN(loss)))
    notes.push('Some outputs are NaN. They count as wrong answers.');
  return { prr: task.prr, tasks: [task], notes };
}
