// What previews show of a step whose method is not chosen yet.
import type { MergeStep, QuantizeStep, ReworkKind, ReworkStep } from '../../protocol/recipe';
import { AUTO } from '../../protocol/search';
import type { WritingStep } from '../recipe/order';
import { briefOf } from './brief';

/** The step itself, or for "auto" its cheapest candidate. */
export function standInFor(kind: 'merge', step: MergeStep): MergeStep;
export function standInFor(kind: 'quantize', step: QuantizeStep): QuantizeStep;
export function standInFor(kind: ReworkKind, step: ReworkStep): ReworkStep;
export function standInFor(
  kind: WritingStep['kind'],
  step: WritingStep['step'],
): WritingStep['step'] {
  if (step.method !== AUTO) return step;
  const brief = briefOf(
    { kind, step } as WritingStep,
    'student' in step && step.student !== undefined,
  );
  const plain = brief.hasData ? brief.candidates : brief.unmeasured;
  // The conflicts between experts are drawn from their base, where there is one.
  const preferred =
    'base' in step && step.base !== undefined ? 'ties' : kind === 'quantize' ? 'rtn' : 'linear';
  return (plain.find(({ ladder }) => ladder.method === preferred) ?? plain[0]).step.step;
}
