// The part of a merge that needs data: Fisher values and tuning before it, accuracy after it.
import { existsSync } from 'node:fs';
import { openCheckpoint } from '../../../checkpoint/open';
import type { Tensor, TensorSource } from '../../../checkpoint/types';
import type { Context } from '../../../compute/context';
import type { Examples } from '../../../data/batches';
import type { MergeMethod } from '../../../methods/merge/define';
import { findMergeMethod } from '../../../methods/registry';
import type { AccuracyReport, Tuning } from '../../../protocol/accuracy';
import type { Chart } from '../../../protocol/charts';
import { InputError } from '../../../protocol/errors';
import type { MergeStep } from '../../../protocol/recipe';
import { openModel } from '../../models';
import { checkFisherPossible } from '../../running/fisher';
import { planMerge, type MergePlan } from '../plan';
import { measureAccuracy } from './accuracy';
import { cachedFisherFile } from './fisherCache';
import { dataFilesOf, openTrials } from './trials';
import { tune, tuningAxes, withParameters } from './tuning';
import { replan } from './written';

export interface Lessons {
  /** With its Fisher values, its tuned parameters, and whatever its method has learned. */
  plan: MergePlan;
  tuning?: Tuning;
  learning?: {
    figures: Record<string, unknown>;
    charts: Chart[];
    /** Other values for tensors of the experts' heads. */
    heads: Map<Tensor, TensorSource>;
    /** Writes what goes beside the model. */
    deliver(path: string): Promise<void>;
  };
}

export interface Study {
  /** What it reads besides the models, which the output must not replace. */
  files: string[];
  tests: Examples[];
  forecast?: string;
  seconds?: number;
  /** It changes the plan before the merge can start. */
  decides: boolean;
  learn(context: Context, scratch: string): Promise<Lessons>;
  measure(output: string, context: Context): Promise<AccuracyReport | undefined>;
  /** Once the output is in place. */
  finish?(): void;
}

function lacksFisher(step: MergeStep, method: MergeMethod, position: number): boolean {
  return method.needs.fisher && step.experts[position].fisher === undefined;
}

function learnsFromData(step: MergeStep, method: MergeMethod): boolean {
  return (
    method.learns === true ||
    step.parameters?.scored_on !== undefined ||
    tuningAxes(method, step).length > 0 ||
    step.experts.some((_, position) => lacksFisher(step, method, position))
  );
}

/** Opens and checks the graphs and the data, so that nothing about them fails once work has begun. */
export async function prepareStudy(step: MergeStep, plan: MergePlan, seed: number): Promise<Study> {
  const axes = tuningAxes(plan.method, step);
  const trials = await openTrials(plan, step.experts, learnsFromData(step, plan.method), seed);
  const needy = trials.filter(({ position }) => lacksFisher(step, plan.method, position));
  for (const { model, tuning } of needy) checkFisherPossible(model, tuning.data);

  async function learn(context: Context): ReturnType<Study['learn']> {
    const experts = [...step.experts];
    for (const trial of needy)
      experts[trial.position] = {
        ...experts[trial.position],
        fisher: await cachedFisherFile(plan, trial, context),
      };
    const complete = { ...step, experts };
    const withFisher = await planMerge(complete, seed);
    if (axes.length === 0) return { plan: withFisher };
    const { best, tuning } = await tune(complete, withFisher, axes, trials, context);
    return { plan: await planMerge(withParameters(complete, best), seed), tuning };
  }
  return {
    files: dataFilesOf(trials),
    tests: trials.map(({ test }) => test),
    decides: axes.length + needy.length > 0,
    learn,
    measure: async (output, context) =>
      measureAccuracy(plan, trials, await openCheckpoint(output), context, plan.method),
  };
}

/** Measures a merge that is already written, on data for some or all of its experts. */
export async function measureStoredMerge(
  path: string,
  data: (string | null)[],
  context: Context,
): Promise<AccuracyReport> {
  const output = await openModel(path);
  const found = await replan(output);
  if (!found)
    throw new InputError(
      output.path,
      'It does not record a merge.',
      'Use "Evaluate Checkpoint" instead.',
    );
  const { step, seed, plan } = found;
  // Given as test data beside the merge's own, so that whatever it learned from stays out of the test.
  const method = findMergeMethod(step.method);
  const learned = learnsFromData(step, method);
  const entries = step.experts.map(({ data: own }, position) => {
    const picked = data[position] ?? undefined;
    return {
      data: picked && learned && own && existsSync(own) ? own : undefined,
      test_data: picked,
    };
  });
  return measureAccuracy(
    plan,
    await openTrials(plan, entries, learned, seed),
    output,
    context,
    method,
  );
}
