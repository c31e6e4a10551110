// Where each weight is headed, and the gradient that is scaled by how far it has to go.
import { largestMagnitude } from '../../../../compute/numbers';
import type { Optimiser } from '../../../../train/optimisers';
import { meanMagnitude, roundingBy, roundWithin, type Coder } from '../levels';

/** Writes each weight's target. */
export type Target = (weights: Float32Array, into: Float32Array) => void;

export function onGrid(bits: number): Coder {
  const top = 2 ** (bits - 1) - 1;
  return (weights, codes) => {
    const scale = largestMagnitude(weights) / top || 1;
    roundWithin(weights, codes, scale, top);
    return scale;
  };
}

/** Toward the grid of `bits`, or without them toward zero. `usual` is the mean distance before training. */
export function headingOf(weights: Float32Array, bits?: number): { target: Target; usual: number } {
  if (bits === undefined)
    return { target: (_, into) => void into.fill(0), usual: meanMagnitude(weights) || 1 };
  return {
    target: roundingBy(onGrid(bits)),
    usual: onGrid(bits)(weights, new Float32Array(weights.length)) / 4,
  };
}

export function positionScaled(
  target: Target,
  factor: number,
  optimiser: Optimiser,
  epsilon = 1e-8,
): Optimiser {
  return (count) => {
    const [update, targets] = [optimiser(count), new Float32Array(count)];
    return (values, gradient, rate) => {
      target(values, targets);
      for (let at = 0; at < count; at++)
        gradient[at] *= factor * (Math.abs(values[at] - targets[at]) + epsilon);
      update(values, gradient, rate);
    };
  };
}

/** With the smallest magnitudes zeroed. */
export function pruned(weights: Float32Array, sparsity: number): Float32Array {
  const threshold = weights.map(Math.abs).sort()[Math.round(sparsity * weights.length) - 1] ?? -1;
  return weights.map((value) => (Math.abs(value) <= threshold ? 0 : value));
}
