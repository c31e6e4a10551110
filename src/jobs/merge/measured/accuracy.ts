// What a merge cost: the base, each expert and the merged body, all under that expert's head.
import type { Checkpoint } from '../../../checkpoint/types';
import type { Context } from '../../../compute/context';
import { sum } from '../../../compute/numbers';
import { meanOf, metricFor, nanNotes, taskAccuracy } from '../../../evaluate/metrics';
import { predict, type Predictor } from '../../../evaluate/predict';
import type { Weights } from '../../../graph/types';
import { readFloats } from '../../../graph/weights';
import type { MergeMethod } from '../../../methods/merge/define';
import { mass } from '../../../methods/merge/learned/mass';
import type { AccuracyReport, TaskAccuracy } from '../../../protocol/accuracy';
import { ProgressMeter } from '../../../protocol/progress';
import type { RoutedScorer } from '../../bundle/accuracy';
import { isLinearised, predictorOf, weightsOf } from '../../running/runnable';
import type { MergePlan } from '../plan';
import { mergedTensorFinder, type Trial } from './trials';
import { valuesIn, writtenBody } from './written';

/** The base under the expert's head, plus the first-order effect of the output's change. */
async function linearisedUnder(
  plan: MergePlan,
  trial: Trial,
  output: Checkpoint,
): Promise<Predictor> {
  const { linearisedPredictor } = await import('../../../methods/merge/learned/scoring');
  const { model, bodyOf, position } = trial;
  const { graph, task } = model.network();
  const origin = weightsOf(
    model,
    graph,
    bodyOf(({ base }) => readFloats(base)),
  );
  const find = mergedTensorFinder(plan, position);
  const changes: Weights = new Map();
  for (const [name, values] of origin) {
    const tensor = model.checkpoint.byName.get(name);
    const source = tensor && find(tensor);
    const change = source && valuesIn(output)(source).map((value, at) => value - values[at]);
    if (change?.some((value) => value !== 0)) changes.set(name, change);
  }
  const read = (name: string): Float32Array => origin.get(name) ?? new Float32Array();
  return linearisedPredictor({ path: output.path, task, graph }, read, changes);
}

async function routedScorer(output: Checkpoint): Promise<RoutedScorer> {
  const { openBundle } = await import('../../bundle/open');
  return new (await import('../../bundle/accuracy')).RoutedScorer(await openBundle(output));
}

/** Reads the merged values back from `output`, so that rounding to its dtype is measured too. */
export async function measureAccuracy(
  plan: MergePlan,
  trials: Trial[],
  output: Checkpoint,
  context: Context,
  method: MergeMethod,
): Promise<AccuracyReport> {
  const router = method === mass ? await routedScorer(output) : undefined;
  const hasBase = plan.lineup.inputs.base !== undefined;
  const meter = new ProgressMeter(
    'Measuring accuracy',
    sum(trials.map(({ test }) => test.indices.length)) * (hasBase ? 3 : 2),
    context.onProgress,
  );

  const notes = trials.flatMap(({ name, test }) =>
    test.data.notes.map((note) => `${name}: ${note}`),
  );

  const tasks: TaskAccuracy[] = [];
  for (const trial of trials) {
    const {
      name,
      model,
      test: { data, indices },
      bodyOf,
    } = trial;
    const expertModel = predictorOf(model);
    const merged = async (): Promise<Predictor> =>
      isLinearised(output)
        ? linearisedUnder(plan, trial, output)
        : predictorOf(model, await writtenBody(plan, trial.position, output, method));
    const [result, expert] = await (router?.score(trial, context, meter) ??
      predict([await merged(), expertModel], data, indices, context, meter));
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
      plan.parameters.scored_on
        ? 'Accuracy is measured on examples that served neither to make the merge nor to choose it.'
        : 'Half of the examples served to make the merge. Accuracy is measured on the other half.',
    );
  }
  if (router)
    notes.unshift(
      "The bundle was not told the task. An answer from another expert's own head counts as wrong.",
    );
  return { prr: meanOf(tasks.map(({ prr }) => prr)), tasks, notes, routing: router?.routing() };
}
