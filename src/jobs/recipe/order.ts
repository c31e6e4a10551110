import { InputError } from '../../protocol/errors';
import type { EvaluateStep, MergeStep, QuantizeStep, Recipe } from '../../protocol/recipe';

export type OrderedSteps = { evaluations: EvaluateStep[] } & (
  | { merge: MergeStep; quantize?: QuantizeStep }
  | { merge?: undefined; quantize: QuantizeStep & { model: string } }
);

/** Each step takes the result of the one before: a merge, a quantization or both, then evaluations. */
export function orderOfSteps({ steps }: Recipe): OrderedSteps {
  const kinds = steps.map(({ merge, quantize }) =>
    merge ? 'merge' : quantize ? 'quantize' : 'evaluate',
  );
  if (!/^(merge(,quantize)?|quantize)(,evaluate)*$/.test(kinds.join()))
    throw new InputError(
      'The recipe',
      `Its steps are ${kinds.join(', ') || 'missing'}.`,
      'Give a merge, a quantize step or both, in that order, and then any evaluate steps.',
    );
  const [{ merge }] = steps;
  const quantize = steps.find((step) => step.quantize)?.quantize;
  const evaluations = steps.flatMap(({ evaluate }) => evaluate ?? []);
  if (merge && quantize?.model !== undefined)
    throw new InputError(
      'The recipe',
      'Its quantize step names a model, so the merge would be lost.',
      'Remove "model" to quantize the merge.',
    );
  if (merge) return { merge, quantize, evaluations };
  if (quantize?.model === undefined)
    throw new InputError('The recipe', 'Its quantize step names no model.', 'Add "model" to it.');
  return { quantize: { ...quantize, model: quantize.model }, evaluations };
}
