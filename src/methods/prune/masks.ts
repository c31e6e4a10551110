// Which single weights go, by their magnitude. A mask has 1 for a weight that stays.
import { elementCount } from '../../compute/dtypes';
import { allocateVector, fillTail, floatsAt, withScratch } from '../../compute/memory';
import { sum } from '../../compute/numbers';
import { findMagnitudes } from '../../compute/topK';
import type { Layer } from '../model/types';

interface Stretch {
  count: number;
  values(): Float32Array;
}

/** The largest magnitude among the `zeros` smallest of all these, which are read one at a time. */
function thresholdOf(stretches: Stretch[], zeros: number): number {
  const count = sum(stretches.map((each) => each.count));
  let held: { stretch: Stretch; values: Float32Array } | undefined;
  return withScratch(() => {
    const vector = allocateVector();
    return findMagnitudes(count, [{ stream: 0, keep: count - zeros + 1 }], (_, chunk) => {
      let offset = -chunk.start;
      for (const stretch of stretches) {
        if (offset < chunk.count && offset + stretch.count > 0) {
          if (held?.stretch !== stretch) held = { stretch, values: stretch.values() };
          const part = held.values.subarray(Math.max(0, -offset), chunk.count - offset);
          floatsAt(vector, chunk.count).set(part, Math.max(0, offset));
        }
        offset += stretch.count;
      }
      fillTail(vector, chunk.count, chunk.count, 0);
      return vector;
    })[0];
  });
}

function countAround(values: Float32Array, threshold: number): { below: number; equal: number } {
  let [below, equal] = [0, 0];
  for (let at = 0; at < values.length; at++) {
    const size = Math.abs(values[at]);
    below += Number(size < threshold);
    equal += Number(size === threshold);
  }
  return { below, equal };
}

/** A product such as 0.29 * 100 falls just short of the whole number that was meant. */
export function zerosAmong(count: number, sparsity: number): number {
  return Math.floor(sparsity * count + 1e-6);
}

/** Zeroes exactly so many. Of equal magnitudes, the earlier go first. */
export function maskOf(values: Float32Array, zeros: number): Float32Array {
  const mask = new Float32Array(values.length);
  if (zeros === 0) return mask.fill(1);
  const threshold = thresholdOf([{ count: values.length, values: () => values }], zeros);
  let ties = zeros - countAround(values, threshold).below;
  for (let at = 0; at < values.length; at++) {
    const size = Math.abs(values[at]);
    mask[at] = Number(size > threshold || (size === threshold && ties-- <= 0));
  }
  return mask;
}

/** A layer that lost everything would cut the network in two. */
const MOST_OF_A_LAYER = 0.99;

/** How many each layer loses when the weights of all are ranked together. */
export function zerosAcross(
  layers: Layer[],
  valuesOf: (layer: Layer) => Float32Array,
  sparsity: number,
): number[] {
  const stretches = layers.map((layer) => ({
    count: elementCount(layer.shape),
    values: () => valuesOf(layer),
  }));
  const zeros = zerosAmong(sum(stretches.map(({ count }) => count)), sparsity);
  if (zeros === 0) return layers.map(() => 0);
  const threshold = thresholdOf(stretches, zeros);
  const counts = stretches.map(({ values }) => countAround(values(), threshold));
  let ties = zeros - sum(counts.map(({ below }) => below));
  return counts.map(({ below, equal }, at) => {
    const taken = Math.min(ties, equal);
    ties -= taken;
    return Math.min(
      below + taken,
      zerosAmong(stretches[at].count, Math.max(MOST_OF_A_LAYER, sparsity)),
    );
  });
}

/** The axis of the weights that runs over the layer's input channels. */
export function inputAxisOf({ axis }: Layer): number {
  return axis === 0 ? 1 : 0;
}

/** Keeps the larger two of every four neighbouring input channels. */
export function twoOfFourMask(values: Float32Array, layer: Layer): Float32Array {
  const stride = elementCount(layer.shape.slice(inputAxisOf(layer) + 1));
  const mask = new Float32Array(values.length);
  for (let block = 0; block < values.length; block += 4 * stride)
    for (let first = block; first < block + stride; first++)
      for (let own = first; own < first + 4 * stride; own += stride) {
        let beaten = 0;
        for (let other = first; other < first + 4 * stride; other += stride) {
          const gap = Math.abs(values[own]) - Math.abs(values[other]);
          beaten += Number(gap > 0 || (gap === 0 && own > other));
        }
        mask[own] = Number(beaten >= 2);
      }
  return mask;
}
