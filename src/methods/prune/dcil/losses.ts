// What each path learns from: the labels, and the other path's logits (equation 5.4).
import { IGNORED } from '../../../data/types';
import { stopGradient } from '../../../graph/autodiff/custom';
import type { GraphBuilder } from '../../../graph/builder';
import { ELEMENT_TYPES } from '../../../graph/elementTypes';
import type { Value } from '../../../graph/types';
import { average, crossEntropy, klDivergence } from '../../../train/losses';
import { LABELS } from '../../training/labels';

/** The input that holds lambda. */
export const EXCHANGE = 'dcil~exchange';

/** From the logits of each path, its loss. */
export type Losses = (builder: GraphBuilder, logits: Value[]) => Value[];

/** T^2 * KL(other || own) over the rows that have a label, with the other held constant. */
function divergence(
  builder: GraphBuilder,
  [own, other]: Value[],
  labels: Value,
  temperature: number,
): Value {
  const column = builder.op('Reshape', [labels, builder.ints([-1, 1])]);
  const isReal = builder.op('Not', [builder.op('Equal', [column, builder.int(IGNORED)])]);
  const real = builder.op('Cast', [isReal], { to: ELEMENT_TYPES.float32.code });
  const [ours, theirs] = [own, stopGradient(builder, other)].map((logits) =>
    builder.op('Mul', [builder.op('Flatten', [logits], { axis: -1 }), real]),
  );
  const share = builder.op('Max', [average(builder, real), builder.float(1e-9)]);
  return builder.op('Div', [klDivergence(builder, ours, theirs, temperature), share]);
}

/** A path that is alone has only the labels. */
export function mutualLosses(temperature: number): Losses {
  return (builder, logits) => {
    const labels = builder.input(LABELS, 'int64');
    const hard = logits.map((each) => crossEntropy(builder, each, labels));
    if (logits.length === 1) return hard;
    const lambda = builder.input(EXCHANGE, 'float32', []);
    return [logits, logits.toReversed()].map((pair, path) => {
      const soft = divergence(builder, pair, labels, temperature);
      return builder.op('Add', [hard[path], builder.op('Mul', [soft, lambda])]);
    });
  };
}
