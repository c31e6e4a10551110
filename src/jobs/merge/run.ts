import { dirname } from 'node:path';
import { changedError } from '../../checkpoint/files';
import { isUnchanged } from '../../checkpoint/open';
import type { Destination } from '../../checkpoint/staging';
import type { Checkpoint } from '../../checkpoint/types';
import { type Context } from '../../compute/context';
import { isLearned } from '../../methods/merge/learned/define';
import type { Merged } from '../../methods/merge/tasks';
import { REPORT_VERSION, type MergeReport } from '../../protocol/merge';
import type { MergeStep, Recipe } from '../../protocol/recipe';
import type { Writing } from '../writing';
import { membersOf } from './lineup';
import type { Study } from './measured/study';
import {
  countedTensors,
  layerMaps,
  outcomeOf,
  tensorOutcome,
  totalOf,
  UNMEASURED,
  winsChart,
} from './outcome';
import { layOutOutput, planOutput } from './output';
import { checkOf, planMerge, type MergePlan } from './plan';
import { mergeSharing, type Adopted } from './sharing';
import { copyAll, streamMerge } from './stream';
import { parameterCharts, varyingValues } from './variation';

function reportOf(
  plan: MergePlan,
  recipe: Recipe,
  counts: Merged[],
  outputNotes: string[],
): MergeReport {
  const check = checkOf(plan);
  const tensors = countedTensors(plan, counts);
  const varying = varyingValues(plan);
  const notes = [...check.notes, ...outputNotes];
  const experts = check.experts.map(({ name }) => name);
  const examined = tensors.flatMap(({ counts: { findings }, ...tensor }, index) =>
    findings ? [{ ...tensor, members: membersOf(plan.lineup.merged[index]), findings }] : [],
  );
  const [first] = plan.byTensor?.values() ?? [];
  const own = [
    ...plan.lineup.charts,
    ...parameterCharts(plan, varying),
    ...((examined.length > 0 &&
      plan.method.charts?.(examined, experts, { ...first, ...plan.parameters })) ||
      []),
  ];
  const outcomes = tensors.map((tensor, index) => ({
    ...tensorOutcome(tensor),
    parameters: varying[index],
  }));
  const warnings = [...check.warnings, ...(plan.method.warnings?.(examined) ?? [])];
  const head = {
    weightsmith: REPORT_VERSION,
    kind: 'merge',
    ...check,
    notes,
    warnings,
    recipe,
  } as const;
  if (check.base === null) {
    return {
      ...head,
      ...UNMEASURED,
      tensors: outcomes.map((outcome) => ({ ...outcome, ...UNMEASURED })),
      charts: own,
    };
  }
  const outcome = outcomeOf(totalOf(tensors));
  const maps = layerMaps(tensors, experts);
  const charts = [maps.conflicts, maps.winner, winsChart(outcome.wins, experts), ...own];
  return { ...head, ...outcome, tensors: outcomes, charts };
}

function modelsOf({ lineup: { inputs } }: MergePlan): Checkpoint[] {
  const { base, experts, fisher = [], otherBases = [] } = inputs;
  return [...(base ? [base] : []), ...experts, ...fisher, ...otherBases];
}

async function studyOf(
  step: MergeStep,
  plan: MergePlan,
  destination: Destination,
  context: Context,
): Promise<Study | undefined> {
  const { method, seed } = plan;
  if (isLearned(method))
    return (await import('./learned/study')).prepareLearning(
      step,
      plan,
      method,
      destination,
      context,
    );
  if (step.experts.every(({ data, test_data: testData }) => (data ?? testData) === undefined))
    return undefined;
  return (await import('./measured/study')).prepareStudy(step, plan, seed);
}

/** `recipe` is what the output records. */
export async function prepareMerge(
  step: MergeStep,
  recipe: Recipe,
  destination: Destination,
  context: Context,
): Promise<Writing & { hasHeadFiles: boolean }> {
  const asked = await planMerge(step, recipe.seed);
  const models = modelsOf(asked);
  const output = planOutput(asked, destination);
  const study = await studyOf(step, asked, destination, context);
  let adopted: Adopted | undefined;
  const obstacle = asked.method.learns
    ? `${asked.method.title} learns from whole models`
    : 'it is tuned, or gets Fisher values, on data first; set its parameters and give Fisher files, or use the method auto';
  return {
    bytes: output.bytes,
    seconds: study?.seconds ?? asked.solvingSeconds,
    resumes: study?.seconds !== undefined,
    sharing: study?.decides
      ? obstacle
      : mergeSharing(asked, output, recipe, (parts) => (adopted = parts)),
    forecast: study?.forecast ?? asked.forecast,
    finish: study?.finish,
    examples: { test: study?.tests },
    inputs: [
      ...models.flatMap(({ stamps }) => [...stamps.keys()]),
      ...step.experts.flatMap(({ fisher }) => fisher ?? []),
      ...(asked.lineup.tokenizer?.inputs ?? []),
      ...(study?.files ?? []),
    ],
    template: asked.lineup.template,
    hasHeadFiles: output.headFiles.size > 0,
    async write(path, context, scratch) {
      const { plan, tuning, learning } = (await study?.learn(context, scratch)) ?? { plan: asked };
      const { sinkOf, copies } = await layOutOutput(path, plan, output, recipe, learning?.heads);
      const counts =
        adopted?.counts ?? (await streamMerge(plan, context, ({ target }) => sinkOf(target.name)));
      adopted?.fill(path);
      // The parts have filled the shards, which leaves the experts' heads in their folders.
      await copyAll(
        adopted ? [...copies].filter(({ sink }) => dirname(sink.path) !== path) : copies,
        context,
      );
      await learning?.deliver(path);
      const accuracy = await study?.measure(path, context);
      const changed = models.find((model) => !isUnchanged(model));
      if (changed) throw changedError(changed.path);
      const report = reportOf(plan, recipe, counts, output.notes);
      const charts = [...(learning?.charts ?? []), ...report.charts];
      const isRuined =
        learning &&
        accuracy?.tasks.every(({ metric, base, result }) =>
          base === null ? false : metric === 'perplexity' ? result > base : result < base,
        );
      if (isRuined)
        report.warnings.push(
          'The result scores below the base on every task. Lower the learning rate, or give more examples.',
        );
      return { ...report, charts, accuracy, tuning, learning: learning?.figures };
    },
  };
}
