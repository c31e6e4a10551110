// Rounding that training can see through.
import { withGradient } from '../graph/autodiff/custom';
import type { GraphBuilder } from '../graph/builder';
import type { Value } from '../graph/types';

export interface FakeGrid {
  /** A scalar. */
  step: Value;
  /** The lowest and the highest code. */
  low: number;
  high: number;
  /** Shaped like the values: 1 for those to round, and 0 for those that pass as they are. */
  mask?: Value;
}

/**
 * step * round(clip(x / step)). Inside the range the gradient goes straight through, and outside
 * it is 0. The step's gradient is that of Esser et al., "Learned Step Size Quantization".
 */
export function fakeQuantize(
  builder: GraphBuilder,
  x: Value,
  { step, low, high, mask }: FakeGrid,
): Value {
  const steps = builder.op('Div', [x, step]);
  const within = builder.op('Clip', [steps, builder.float(low), builder.float(high)]);
  const codes = builder.op('Round', [within]);
  const rounded = builder.op('Mul', [codes, step]);
  const result = mask
    ? builder.op('Add', [x, builder.op('Mul', [builder.op('Sub', [rounded, x]), mask])])
    : rounded;
  return withGradient(builder, result, [x, step], (a, { gradient }) => {
    const ofRounded = mask ? a.mul(gradient, mask) : gradient;
    const inside = a.mul(ofRounded, a.indicator('Equal', steps, within));
    return [
      () => (mask ? a.add(a.sub(gradient, ofRounded), inside) : inside),
      () =>
        a.reshapeLike(
          a.apply('ReduceSum', a.sub(a.mul(ofRounded, codes), a.mul(inside, steps))),
          step,
        ),
    ];
  });
}

/** A random mask shaped like `x`: the stretch of a table of coin flips that starts at `offset`. */
export function maskFor(builder: GraphBuilder, x: Value, table: Value, offset: Value): Value {
  const end = builder.op('Add', [offset, builder.op('Size', [x])]);
  const flips = builder.op('Slice', [table, offset, end]);
  return builder.op('Reshape', [flips, builder.op('Shape', [x])]);
}
