// A grid search over whatever a method declares tunable and the user left unset. Nothing is written.
import { groupBy } from '../../../analysis/modules';
import { mapConcurrently, runOn, type Context } from '../../../compute/context';
import { machineMemory } from '../../../compute/machine';
import { allOf, sum } from '../../../compute/numbers';
import { SLICE, split, whole } from '../../../compute/spans';
import { meanOf, metricFor, perRow, retained } from '../../../evaluate/metrics';
import { predict, type Scores } from '../../../evaluate/predict';
import { spread } from '../../../evaluate/samples';
import { Preparations } from '../../../methods/merge/prepare';
import { mergeValues } from '../../../methods/merge/tasks';
import type { Tuning } from '../../../protocol/accuracy';
import type { HeatmapChart } from '../../../protocol/charts';
import { InputError } from '../../../protocol/errors';
import type { MethodInfo, ParameterValues } from '../../../protocol/methods';
import { ProgressMeter } from '../../../protocol/progress';
import type { MergeStep } from '../../../protocol/recipe';
import { predictorOf } from '../../running/runnable';
import type { MergedTensor } from '../lineup';
import { orderOf } from '../order';
import { planMerge, type MergePlan } from '../plan';
import type { Trial } from './trials';

const MOST_EXPERT_COUNTS = 5;
/** Of the machine's memory, for what candidates that differ only in lambda have in common. */
const PREPARATIONS_SHARE = 1 / 4;

interface Candidate {
  /** Its place in the grid. */
  index: number;
  parameters: ParameterValues;
  plan: MergePlan;
}

type Scored = Candidate & { prr: number; loss: number };

export interface Axis {
  name: string;
  values: number[];
}

/** A parameter that is set is never tuned, nor one that a set parameter stands in for. */
export function tuningAxes({ parameters: specs }: MethodInfo, step: MergeStep): Axis[] {
  if (!step.experts.every(({ data }) => data !== undefined)) return [];
  const valueOf = (name: string): unknown =>
    step.parameters?.[name] ??
    step.experts.find(({ parameters }) => parameters?.[name] !== undefined);
  const isChanged = (name: string): boolean =>
    valueOf(name) !== undefined &&
    valueOf(name) !== specs.find((spec) => spec.name === name)?.default;
  const expertCounts = spread(
    allOf(step.experts.length).map((index) => step.experts.length - index),
    MOST_EXPERT_COUNTS,
  ).reverse();
  return specs.flatMap(({ name, tuning }) => {
    if (!tuning || valueOf(name) !== undefined || tuning.unless?.some(isChanged)) return [];
    return [{ name, values: tuning.values === 'experts' ? expertCounts : tuning.values }];
  });
}

export function withParameters(step: MergeStep, parameters: ParameterValues): MergeStep {
  return { ...step, parameters: { ...step.parameters, ...parameters } };
}

export async function mergeTensor(
  plan: MergePlan,
  tensor: MergedTensor,
  preparations: Preparations,
  context: Context,
): Promise<Float32Array> {
  const order = orderOf(plan, tensor);
  const prepared = await preparations.of(order, context);
  const values = new Float32Array(order.base.count);
  await mapConcurrently(context, split(whole(values.length), SLICE), async (slice, inner) =>
    values.set(await runOn(inner, mergeValues, { order, prepared, slice }), slice.start),
  );
  return values;
}

/** By the names that the output would have. */
async function mergeInMemory(
  plan: MergePlan,
  preparations: Preparations,
  context: Context,
): Promise<Map<string, Float32Array>> {
  const merged = await mapConcurrently(
    context,
    plan.lineup.merged,
    async (tensor, inner) =>
      [tensor.target.name, await mergeTensor(plan, tensor, preparations, inner)] as const,
  );
  return new Map(merged);
}

/** Leaves out the points that the method refuses beside the user's other settings. */
async function candidatesOf(step: MergeStep, axes: Axis[], seed: number): Promise<Candidate[]> {
  const grid = axes.reduce<ParameterValues[]>(
    (points, { name, values }) =>
      points.flatMap((point) => values.map((value) => ({ ...point, [name]: value }))),
    [{}],
  );
  const candidates: Candidate[] = [];
  const refusals: InputError[] = [];
  for (const [index, parameters] of grid.entries()) {
    try {
      const plan = await planMerge(withParameters(step, parameters), seed);
      candidates.push({ index, parameters, plan });
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      refusals.push(error);
    }
  }
  if (candidates.length === 0) throw refusals[0];
  return candidates;
}

/** Those that differ only in lambda follow each other, and share their preparations. */
function* withPreparations(candidates: Candidate[]): Generator<[Candidate, Preparations]> {
  const groups = groupBy(candidates, ({ parameters }) =>
    JSON.stringify({ ...parameters, lambda: undefined }),
  );
  for (const group of groups.values()) {
    const shared = new Preparations(group.length > 1 ? PREPARATIONS_SHARE * machineMemory() : 0);
    for (const candidate of group) yield [candidate, shared];
  }
}

function chartOf(axes: Axis[], scored: Scored[], best: Scored): HeatmapChart {
  const [rowAxis, columnAxis] = axes.length > 1 ? axes : [undefined, axes[0]];
  const width = columnAxis.values.length;
  const points = axes.reduce((count, { values }) => count * values.length, 1);
  const shares = new Map(scored.map(({ index, prr }) => [index, prr]));
  return {
    kind: 'heatmap',
    title: 'Tuning',
    caption: `Mean PRR of each candidate on the tuning examples. The chosen one is outlined.${shares.size < points ? ' Empty cells do not go with the other settings.' : ''}`,
    format: 'percent',
    rowAxis: rowAxis?.name ?? columnAxis.name,
    columnAxis: columnAxis.name,
    rows: rowAxis?.values.map(String) ?? ['PRR'],
    columns: columnAxis.values.map(String),
    cells: [...split(whole(points), width)].map(({ start }) =>
      allOf(width).map((column) => ({
        value: shares.get(start + column) ?? null,
        marked: start + column === best.index || undefined,
      })),
    ),
    domain: [Math.min(...shares.values(), best.prr - 0.01), best.prr],
  };
}

/** The best candidate retains most of the experts' scores; of equals, it has the lowest loss. */
export async function tune(
  step: MergeStep,
  plan: MergePlan,
  axes: Axis[],
  trials: Trial[],
  context: Context,
): Promise<{ best: ParameterValues; tuning: Tuning }> {
  const candidates = await candidatesOf(step, axes, plan.seed);
  const indices = trials.map(({ tuning }) =>
    spread(tuning.indices, Number(plan.parameters.tune_samples)),
  );
  const metrics = trials.map(({ model, tuning }) => metricFor(model.task, tuning.data));
  const runs = sum(
    indices.map(
      ({ length }, at) => length * (1 + candidates.length * (metrics[at] === 'cosine' ? 2 : 1)),
    ),
  );
  const meter = new ProgressMeter('Tuning', runs, context.onProgress);

  const experts: Scores[] = [];
  for (const [at, { model, tuning }] of trials.entries())
    experts.push(
      ...(await predict([predictorOf(model)], tuning.data, indices[at], context, meter)),
    );

  const scored: Scored[] = [];
  for (const [point, preparations] of withPreparations(candidates)) {
    const merged = await mergeInMemory(point.plan, preparations, context);
    const results: Scores[] = [];
    for (const [at, trial] of trials.entries()) {
      const candidate = predictorOf(
        trial.model,
        trial.bodyOf(({ target }) => merged.get(target.name)),
      );
      // Only a cosine needs the expert's outputs themselves rather than its answers.
      const [result] = await predict(
        metrics[at] === 'cosine' ? [candidate, predictorOf(trial.model)] : [candidate],
        trial.tuning.data,
        indices[at],
        context,
        meter,
      );
      results.push(result);
    }
    const prr =
      meanOf(results.map((result, at) => retained(metrics[at], result, experts[at]) ?? 0)) ?? 0;
    scored.push({ ...point, prr, loss: sum(results.map((result) => perRow(result, 'loss'))) });
  }
  scored.sort((a, b) => a.index - b.index);
  const [winner] = scored.toSorted((a, b) => b.prr - a.prr || a.loss - b.loss);

  return {
    best: winner.parameters,
    tuning: {
      tuned: axes.map(({ name }) => name),
      candidates: scored.map(({ parameters, prr }) => ({ parameters, prr })),
      chart: chartOf(axes, scored, winner),
    },
  };
}
