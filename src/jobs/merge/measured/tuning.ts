// A grid search over whatever a method declares tunable and the user left unset. Nothing is written.
import { mapConcurrently, runOn, type Context } from '../../../compute/context';
import { SLICE, split, sum, whole } from '../../../compute/spans';
import { meanOf, metricFor, perRow, retained } from '../../../evaluate/metrics';
import { predict, type Scores } from '../../../evaluate/predict';
import { allOf, spread } from '../../../evaluate/samples';
import { prepareOrder } from '../../../methods/merge/prepare';
import { mergeValues } from '../../../methods/merge/tasks';
import type { Tuning } from '../../../protocol/accuracy';
import type { HeatmapChart } from '../../../protocol/charts';
import type { MethodInfo, ParameterValues } from '../../../protocol/methods';
import { ProgressMeter } from '../../../protocol/progress';
import type { MergeStep } from '../../../protocol/recipe';
import { predictorOf } from '../../running/runnable';
import { planMerge, type MergePlan } from '../plan';
import { orderOf } from '../order';
import type { Trial } from './trials';

const MOST_EXPERT_COUNTS = 5;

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

/** By the names that the output would have. */
async function mergeInMemory(
  plan: MergePlan,
  context: Context,
): Promise<Map<string, Float32Array>> {
  const merged = await mapConcurrently(context, plan.lineup.merged, async (tensor, forTensor) => {
    const order = orderOf(plan, tensor);
    const prepared = await prepareOrder(order, forTensor);
    const values = new Float32Array(order.base.count);
    await mapConcurrently(forTensor, split(whole(values.length), SLICE), async (slice, inner) =>
      values.set(await runOn(inner, mergeValues, { order, prepared, slice }), slice.start),
    );
    return [tensor.target.name, values] as const;
  });
  return new Map(merged);
}

function chartOf(axes: Axis[], candidates: Tuning['candidates'], best: number): HeatmapChart {
  const [rowAxis, columnAxis] = axes.length > 1 ? axes : [undefined, axes[0]];
  const width = columnAxis.values.length;
  const shares = candidates.map(({ prr }) => prr);
  return {
    kind: 'heatmap',
    title: 'Tuning',
    caption: 'Mean PRR of each candidate on the tuning examples. The chosen one is outlined.',
    format: 'percent',
    rowAxis: rowAxis?.name ?? columnAxis.name,
    columnAxis: columnAxis.name,
    rows: rowAxis?.values.map(String) ?? ['PRR'],
    columns: columnAxis.values.map(String),
    cells: [...split(whole(shares.length), width)].map(({ start }) =>
      allOf(width).map((column) => ({
        value: shares[start + column],
        marked: start + column === best || undefined,
      })),
    ),
    domain: [Math.min(...shares, shares[best] - 0.01), shares[best]],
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
  const grid = axes.reduce<ParameterValues[]>(
    (points, { name, values }) =>
      points.flatMap((point) => values.map((value) => ({ ...point, [name]: value }))),
    [{}],
  );
  const indices = trials.map(({ tuning }) =>
    spread(tuning.indices, Number(plan.parameters.tune_samples)),
  );
  const metrics = trials.map(({ model, tuning }) => metricFor(model.task, tuning.data));
  const runs = sum(
    indices.map(
      ({ length }, at) => length * (1 + grid.length * (metrics[at] === 'cosine' ? 2 : 1)),
    ),
  );
  const meter = new ProgressMeter('Tuning', runs, context.onProgress);

  const experts: Scores[] = [];
  for (const [at, { model, tuning }] of trials.entries())
    experts.push(
      ...(await predict([predictorOf(model)], tuning.data, indices[at], context, meter)),
    );

  const scored: { parameters: ParameterValues; prr: number; loss: number }[] = [];
  for (const parameters of grid) {
    const merged = await mergeInMemory(
      await planMerge(withParameters(step, parameters), plan.seed),
      context,
    );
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
    scored.push({ parameters, prr, loss: sum(results.map((result) => perRow(result, 'loss'))) });
  }
  const [winner] = scored.toSorted((a, b) => b.prr - a.prr || a.loss - b.loss);
  const candidates = scored.map(({ parameters, prr }) => ({ parameters, prr }));
  return {
    best: winner.parameters,
    tuning: {
      tuned: axes.map(({ name }) => name),
      candidates,
      chart: chartOf(axes, candidates, scored.indexOf(winner)),
    },
  };
}
