import { InputError } from '../../protocol/errors';
import {
  reworkIn,
  type EvaluateStep,
  type MergeStep,
  type QuantizeStep,
  type Recipe,
  type ReworkKind,
  type ReworkStep,
  type Step,
} from '../../protocol/recipe';

export type WritingStep =
  | { kind: 'merge'; step: MergeStep }
  | { kind: 'quantize'; step: QuantizeStep }
  | { kind: ReworkKind; step: ReworkStep };

export interface OrderedSteps {
  /** At least one. Each takes the result of the one before. */
  writing: WritingStep[];
  /** The model that the first starts from, unless that is a merge. */
  model?: string;
  evaluations: EvaluateStep[];
}

export function writingIn(step: Step): WritingStep | undefined {
  if (step.merge) return { kind: 'merge', step: step.merge };
  return step.quantize ? { kind: 'quantize', step: step.quantize } : reworkIn(step);
}

function checkTakesResult({ kind, step }: WritingStep, earlier: WritingStep): void {
  if (kind === 'merge' || step.model === undefined) return;
  const lost = earlier.kind === 'merge' ? 'the merge' : `the result of the ${earlier.kind} step`;
  // A distillation takes two models, and the earlier result is whichever it does not name.
  if (kind === 'distill' && step.student === undefined) return;
  throw new InputError(
    'The recipe',
    `Its ${kind} step names ${kind === 'distill' ? 'both a teacher and a student' : 'a model'}, so ${lost} would be lost.`,
    kind === 'distill' ? 'Remove one of them.' : `Remove "model" to ${kind} ${lost}.`,
  );
}

export function orderOfSteps({ steps }: Recipe): OrderedSteps {
  const kinds = steps.map((step) => writingIn(step)?.kind ?? 'evaluate');
  const writing = steps.flatMap((step) => writingIn(step) ?? []);
  const order = /^(merge,)?((prune|distill|adapt),)*(quantize,)?(evaluate,)*$/;
  if (writing.length === 0 || !order.test(`${kinds.join()},`))
    throw new InputError(
      'The recipe',
      `Its steps are ${kinds.join(', ') || 'missing'}.`,
      'Give at least one step that writes a model, in this order: a merge; any prune, distill and adapt steps; a quantize step; and any evaluate steps.',
    );
  writing.slice(1).forEach((each, at) => checkTakesResult(each, writing[at]));
  const [first] = writing;
  const model = first.kind === 'merge' ? undefined : first.step.model;
  if (first.kind !== 'merge' && model === undefined)
    throw new InputError(
      'The recipe',
      `Its ${first.kind} step names no model.`,
      'Add "model" to it.',
    );
  return { writing, model, evaluations: steps.flatMap(({ evaluate }) => evaluate ?? []) };
}
