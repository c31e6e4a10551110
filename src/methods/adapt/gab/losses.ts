// The terms of equation 2.5, and the one of equation 2.3 that it lacks.
import type { GraphBuilder } from '../../../graph/builder';
import type { Value } from '../../../graph/types';
import { average, crossEntropy } from '../../../train/losses';
import { LABELS } from '../../training/labels';
import { divergences, logitsAt, logSoftmax, perRow, type Boundary } from './boundary';
import type { GabParameters } from './index';

export const LABELLED = 'gab~labelled';

export const TERM_LABELS = {
  supervised: 'Labels (L_sup)',
  smoothness: 'Smoothness (L_reg)',
  entropy: 'Entropy (L_unl)',
  artificial: 'Artificial samples (L_art)',
  real: 'Real inputs (L_real)',
};
export type Term = keyof typeof TERM_LABELS;

/** Each has the weight 1. Without `real`, lowering all logits alike would satisfy `artificial`. */
export const TERMS: Record<GabParameters['loss'], Term[]> = {
  supervised: ['supervised'],
  vat: ['supervised', 'smoothness'],
  printed: ['supervised', 'smoothness', 'entropy', 'artificial'],
  gab: ['supervised', 'smoothness', 'entropy', 'artificial', 'real'],
};

export function entropyLoss(builder: GraphBuilder, logits: Value): Value {
  const logs = logSoftmax(builder, logits);
  const terms = builder.op('Mul', [builder.op('Exp', [logs]), logs]);
  return builder.op('Neg', [average(builder, perRow(builder, 'ReduceSum', terms))]);
}

/** The loss for an extra class whose logit is 0. Dropped samples count as 0 in the mean. */
export function artificialLoss(builder: GraphBuilder, logits: Value, kept: Value): Value {
  const losses = builder.op('Softplus', [perRow(builder, 'ReduceLogSumExp', logits)]);
  return average(builder, builder.op('Mul', [losses, kept]));
}

/** The loss for being of any class but that one. */
export function realLoss(builder: GraphBuilder, logits: Value): Value {
  const lowness = builder.op('Neg', [perRow(builder, 'ReduceLogSumExp', logits)]);
  return average(builder, builder.op('Softplus', [lowness]));
}

/** Each adds its nodes to the boundary's graph when it is called. `shift` is added to all logits. */
export function termsOf(
  builder: GraphBuilder,
  boundary: Boundary,
  shift: number,
): Record<Term, () => Value> {
  const { model, logits, anchor, adversarial, artificialLogits, kept } = boundary;
  const shifted = (value: Value): Value => builder.op('Add', [value, builder.float(shift)]);
  return {
    supervised: () =>
      crossEntropy(
        builder,
        logitsAt(builder, model, 'labelled', builder.input(LABELLED, 'float32')),
        builder.input(LABELS, 'int64'),
      ),
    smoothness: () =>
      average(
        builder,
        divergences(builder, anchor, logitsAt(builder, model, 'nudged', adversarial)),
      ),
    entropy: () => entropyLoss(builder, logits),
    artificial: () => artificialLoss(builder, shifted(artificialLogits), kept),
    real: () => realLoss(builder, shifted(logits)),
  };
}
