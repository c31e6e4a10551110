// A recipe's evaluate step, which scores a model that does not exist yet when it is checked.
import type { Checkpoint } from '../../checkpoint/types';
import type { Context } from '../../compute/context';
import { metricFor, needsReference } from '../../evaluate/metrics';
import { resolveParameters } from '../../methods/parameters';
import type { AccuracyReport } from '../../protocol/accuracy';
import { InputError } from '../../protocol/errors';
import type { EvaluateStep } from '../../protocol/recipe';
import { openModel } from '../models';
import { checkSameInputs } from './comparable';
import { evaluateModel } from './evaluate';
import { EVALUATION_OPTIONS, type RunOptions } from './options';
import { openDataFor, openRunnable } from './runnable';

export interface Evaluation {
  inputs: string[];
  run(model: string, context: Context): Promise<AccuracyReport>;
}

/** `template` has the graph, the config and the tokenizer that the result will have. */
export async function prepareEvaluation(
  step: EvaluateStep,
  template: Checkpoint,
): Promise<Evaluation> {
  const options = resolveParameters(
    'evaluate',
    EVALUATION_OPTIONS,
    step.parameters ?? {},
  ) as RunOptions;
  const reference = step.against === undefined ? undefined : await openModel(step.against);
  if (reference) checkSameInputs(template, reference);
  const runnable = await openRunnable(reference ?? template, options, [template]);
  const data = await openDataFor(runnable, step.data, options);
  if (!reference && !runnable.vae && needsReference(metricFor(runnable.task, data)))
    throw new InputError(
      data.path,
      'Without labels and a head for them there is no accuracy to measure.',
      'Give the evaluate step a model to compare with, as "against".',
    );
  return {
    inputs: [...data.files, ...(reference?.stamps.keys() ?? [])],
    run: (model, context) => evaluateModel({ ...step, model }, context, template),
  };
}
