// How a BatchNorm counts in the size of a channel.
import { floatOf } from '../../../graph/attributes';
import type { Node, Weights } from '../../../graph/types';

/** `folded` scales the filters as it does. `output` goes by what it puts out, after a ReLU, alone. */
export type NormUse = 'folded' | 'output';

/** Changes the filters' sums of squares in place. */
export function applyNorm(squares: Float64Array, norm: Node, weights: Weights, use: NormUse): void {
  const [scales, shifts, variances] = [1, 2, 4].map((at) => weights.get(norm.inputs[at]));
  if (!scales || !variances) return;
  const epsilon = floatOf(norm, 'epsilon') ?? 1e-5;
  squares.forEach((own, at) => {
    const gain = scales[at] ** 2 / (variances[at] + epsilon);
    squares[at] =
      use === 'folded'
        ? own * gain
        : Math.max(0, Math.sqrt(gain * variances[at]) + (shifts?.[at] ?? 0) / 2) ** 2;
  });
}
