import { findMergeMethod, findQuantizeMethod } from '../../methods/registry';
import type { ParameterSpec, ParameterValues } from '../../protocol/methods';
import type { Recipe, Step } from '../../protocol/recipe';
import { MERGE_DATA_OPTIONS, MERGE_OPTIONS } from '../merge/options';
import { LAYER_OPTIONS, QUANTIZE_OPTIONS } from '../quantize/options';
import { EVALUATION_OPTIONS } from '../running/options';

function specsOf({ merge, quantize }: Step): ParameterSpec[] {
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
    const having = steps.filter((step) => specsOf(step).some((spec) => spec.name === name));
    for (const { merge, quantize, evaluate } of having.length > 0 ? having : steps.slice(0, 1)) {
      const step = merge ?? quantize ?? evaluate;
      if (step) step.parameters = { ...step.parameters, [name]: value };
      // It holds for every expert and slice, whatever the recipe gave each.
      const { experts = [], slices = [] } = merge ?? {};
      for (const { parameters = {} } of [
        ...experts,
        ...slices,
        ...slices.flatMap(({ sources }) => sources),
      ])
        delete parameters[name];
    }
  }
}
