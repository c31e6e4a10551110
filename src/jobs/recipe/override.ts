import { findMergeMethod, findQuantizeMethod, findReworkMethod } from '../../methods/registry';
import type { ParameterSpec, ParameterValues } from '../../protocol/methods';
import type { Recipe, Step } from '../../protocol/recipe';
import { reworkIn } from '../../protocol/recipe';
import { AUTO } from '../../protocol/search';
import { autoMethodOf, autoSpecsOf } from '../auto/options';
import { MERGE_DATA_OPTIONS, MERGE_OPTIONS } from '../merge/options';
import { LAYER_OPTIONS, QUANTIZE_OPTIONS } from '../quantize/options';
import { specsOf } from '../rework/options';
import { EVALUATION_OPTIONS } from '../running/options';
import { writingIn } from './order';

function specsIn(step: Step): ParameterSpec[] {
  const [{ merge, quantize }, rework] = [step, reworkIn(step)];
  const writing = writingIn(step);
  if (writing?.step.method === AUTO) return autoSpecsOf(autoMethodOf(writing.kind));
  if (rework) return specsOf(findReworkMethod(rework.kind, rework.step.method));
  if (merge)
    return [...findMergeMethod(merge.method).parameters, ...MERGE_OPTIONS, ...MERGE_DATA_OPTIONS];
  if (!quantize) return EVALUATION_OPTIONS;
  const methods = [quantize, ...(quantize.layers ?? [])].flatMap(({ method }) => method ?? []);
  return [
    ...methods.flatMap((id) => findQuantizeMethod(id).parameters),
    ...LAYER_OPTIONS,
    ...QUANTIZE_OPTIONS,
  ];
}

/** Sets each parameter in the steps that have it. One that none has goes to the first, which refuses it. */
export function overrideParameters({ steps }: Recipe, values: ParameterValues): void {
  for (const [name, value] of Object.entries(values)) {
    const all = steps.filter((step) => specsIn(step).some((spec) => spec.name === name));
    // A quantization has a sparsity too, and would prune the pruned model again.
    const isForPruning = name === 'sparsity' && all.some(({ prune }) => prune);
    const having = isForPruning ? all.filter(({ prune }) => prune) : all;
    for (const each of having.length > 0 ? having : steps.slice(0, 1)) {
      const step = writingIn(each)?.step ?? each.evaluate;
      if (step) step.parameters = { ...step.parameters, [name]: value };
      // It holds for every expert and slice, whatever the recipe gave each.
      const { experts = [], slices = [] } = each.merge ?? {};
      for (const { parameters = {} } of [
        ...experts,
        ...slices,
        ...slices.flatMap(({ sources }) => sources),
      ])
        delete parameters[name];
    }
  }
}
