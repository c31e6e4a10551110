import { copyTensor } from '../../checkpoint/copy';
import { changedError } from '../../checkpoint/files';
import { isUnchanged } from '../../checkpoint/open';
import type { Destination } from '../../checkpoint/staging';
import type { Checkpoint } from '../../checkpoint/types';
import { mapConcurrently, runOn } from '../../compute/context';
import type { Merged } from '../../methods/merge/tasks';
import { REPORT_VERSION, type MergeReport } from '../../protocol/merge';
import type { MergeStep, Recipe } from '../../protocol/recipe';
import type { Writing } from '../writing';
import {
  countedTensors,
  layerMaps,
  outcomeOf,
  tensorOutcome,
  totalOf,
  UNMEASURED,
  winsChart,
} from './outcome';
import { membersOf } from './lineup';
import { layOutOutput, planOutput } from './output';
import { checkOf, planMerge, type MergePlan } from './plan';
import { streamMerge } from './stream';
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

/** `recipe` is what the output records. */
export async function prepareMerge(
  step: MergeStep,
  recipe: Recipe,
  destination: Destination,
): Promise<Writing & { hasHeadFiles: boolean }> {
  const asked = await planMerge(step, recipe.seed);
  const models = modelsOf(asked);
  const output = planOutput(asked, destination);
  const hasData = step.experts.some(
    ({ data, test_data: testData }) => (data ?? testData) !== undefined,
  );
  const study = hasData
    ? await (await import('./measured/study')).prepareStudy(step, asked, recipe.seed ?? 0)
    : undefined;
  return {
    bytes: output.bytes,
    forecast: asked.forecast,
    inputs: [
      ...models.flatMap(({ stamps }) => [...stamps.keys()]),
      ...step.experts.flatMap(({ fisher }) => fisher ?? []),
      ...(asked.lineup.tokenizer?.inputs ?? []),
      ...(study?.files ?? []),
    ],
    template: asked.lineup.template,
    hasHeadFiles: output.headFiles.size > 0,
    async write(path, context) {
      const { plan, tuning } = (await study?.learn(context)) ?? { plan: asked };
      const { sinkOf, copies } = await layOutOutput(path, plan, output, recipe);
      const counts = await streamMerge(plan, context, ({ target }) => sinkOf(target.name));
      await mapConcurrently(context, copies, (copy, inner) => runOn(inner, copyTensor, copy));
      const accuracy = await study?.measure(path, context);
      const changed = models.find((model) => !isUnchanged(model));
      if (changed) throw changedError(changed.path);
      return { ...reportOf(plan, recipe, counts, output.notes), accuracy, tuning };
    },
  };
}
