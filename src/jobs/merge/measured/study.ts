// The part of a merge that needs data: Fisher values and tuning before it, accuracy after it.
import { openCheckpoint } from '../../../checkpoint/open';
import type { Context } from '../../../compute/context';
import type { MergeMethod } from '../../../methods/merge/define';
import { findMergeMethod } from '../../../methods/registry';
import type { AccuracyReport, Tuning } from '../../../protocol/accuracy';
import { InputError } from '../../../protocol/errors';
import { RECIPE_METADATA_KEY, type MergeStep } from '../../../protocol/recipe';
import { openModel } from '../../models';
import { parseRecipe } from '../../recipe/parse';
import { checkFisherPossible } from '../../running/fisher';
import { DATA_OPTIONS } from '../../running/options';
import { MERGE_OPTIONS } from '../options';
import { planMerge, type MergePlan } from '../plan';
import { measureAccuracy } from './accuracy';
import { cachedFisherFile } from './fisherCache';
import { openTrials } from './trials';
import { tune, tuningAxes, withParameters } from './tuning';

export interface Study {
  /** The data's files, which the output must not replace. */
  files: string[];
  /** The plan with its Fisher values and its tuned parameters. */
  learn(context: Context): Promise<{ plan: MergePlan; tuning?: Tuning }>;
  measure(output: string, context: Context): Promise<AccuracyReport>;
}

function lacksFisher(step: MergeStep, method: MergeMethod, position: number): boolean {
  return method.needs.fisher && step.experts[position].fisher === undefined;
}

function learnsFromData(step: MergeStep, method: MergeMethod): boolean {
  return (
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
    const withFisher = await planMerge(complete);
    if (axes.length === 0) return { plan: withFisher };
    const { best, tuning } = await tune(complete, withFisher, axes, trials, context);
    return { plan: await planMerge(withParameters(complete, best)), tuning };
  }
  return {
    files: trials.flatMap(({ tuning, test }) => [...tuning.data.files, ...test.data.files]),
    learn,
    measure: async (output, context) =>
      measureAccuracy(plan, trials, await openCheckpoint(output), context),
  };
}

/** Measures a merge that is already written, on data for some or all of its experts. */
export async function measureStoredMerge(
  path: string,
  data: (string | null)[],
  context: Context,
): Promise<AccuracyReport> {
  const output = await openModel(path);
  const text = output.metadata.get(RECIPE_METADATA_KEY);
  if (text === undefined)
    throw new InputError(
      output.path,
      'It does not record a merge.',
      'Use "Evaluate Checkpoint" instead.',
    );
  const {
    steps: [{ merge: step }],
    seed = 0,
  } = parseRecipe(text, output.path);
  // Only the lineup is needed, and that is the same for any method.
  const shared = [...MERGE_OPTIONS, ...DATA_OPTIONS].map(({ name }) => name);
  const parameters = Object.fromEntries(
    Object.entries(step.parameters ?? {}).filter(([name]) => shared.includes(name)),
  );
  const plan = await planMerge({
    method: 'linear',
    base: step.base,
    experts: step.experts.map(({ model, name }) => ({ model, name })),
    parameters,
  });
  // What the merge learned from stays out of the test.
  const reused = step.experts.some(
    (expert, position) => expert.data === data[position] && expert.test_data === undefined,
  );
  const learned = reused && learnsFromData(step, findMergeMethod(step.method));
  const trials = await openTrials(
    plan,
    step.experts.map((_, position) => ({ data: data[position] ?? undefined })),
    learned,
    seed,
  );
  return measureAccuracy(plan, trials, output, context);
}
