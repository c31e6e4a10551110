// Weight quantizers that work out their own scale. Each writes whole codes around 0, and returns that scale.
import { largestMagnitude, sum } from '../../../compute/numbers';
import { nearest } from './grids';

export type Coder = (weights: Float32Array, codes: Float32Array) => number;

export function meanMagnitude(weights: Float32Array): number {
  let total = 0;
  for (let at = 0; at < weights.length; at++) total += Math.abs(weights[at]);
  return total / weights.length;
}

/** Of the mean magnitude: a smaller weight becomes 0. */
export const TERNARY_THRESHOLD = 0.7;

export const ternary: Coder = (weights, codes) => {
  const threshold = TERNARY_THRESHOLD * meanMagnitude(weights);
  let [total, count] = [0, 0];
  // Without branches, which half of the weights would take.
  for (let at = 0; at < weights.length; at++) {
    const code = Number(weights[at] >= threshold) - Number(weights[at] <= -threshold);
    codes[at] = code;
    total += code * weights[at];
    count += code * code;
  }
  return total / count || 0;
};

/** 0 counts as positive. */
export const binary: Coder = (weights, codes) => {
  for (let at = 0; at < weights.length; at++) codes[at] = 2 * Number(weights[at] >= 0) - 1;
  return meanMagnitude(weights);
};

const BINS = 4096;
const ROUNDS = 10;
/** In mean magnitudes: about where the best 4-bit grid for Gaussian weights ends. */
const USUAL_REACH = 3;

export function roundWithin(
  weights: Float32Array,
  codes: Float32Array,
  scale: number,
  top: number,
): void {
  for (let at = 0; at < weights.length; at++) {
    const code = nearest(weights[at] / scale);
    codes[at] = code > top ? top : code < -top ? -top : code;
  }
}

/** Rounds and refits the scale by least squares, in turns. The turns go over a histogram of the magnitudes. */
export function alternating(top: number): Coder {
  return (weights, codes) => {
    const largest = largestMagnitude(weights) || 1;
    const [sums, counts] = [new Float64Array(BINS + 1), new Float64Array(BINS + 1)];
    for (let at = 0; at < weights.length; at++) {
      const size = Math.abs(weights[at]);
      const bin = ((size / largest) * BINS) | 0;
      sums[bin] += size;
      counts[bin]++;
    }
    const fitFrom = (reach: number): { scale: number; explained: number } => {
      let [scale, explained] = [reach / top, 0];
      for (let round = 0; round < ROUNDS; round++) {
        let [along, squared] = [0, 0];
        for (let bin = 0; bin <= BINS; bin++) {
          const code = counts[bin] && Math.min(top, nearest(sums[bin] / counts[bin] / scale));
          along += code * sums[bin];
          squared += code * code * counts[bin];
        }
        scale = along / squared || scale;
        explained = along * scale;
      }
      return { scale, explained };
    };
    // From the maximum alone, one outlier leaves every other weight at 0 for good.
    const [wide, narrow] = [largest, (USUAL_REACH * sum(sums)) / weights.length || 1].map(fitFrom);
    const { scale } = narrow.explained > wide.explained ? narrow : wide;
    roundWithin(weights, codes, scale, top);
    return scale;
  };
}

/** Writes the weights that the codes stand for. */
export function roundingBy(coder: Coder): (latent: Float32Array, into: Float32Array) => void {
  return (latent, into) => {
    const scale = Math.fround(coder(latent, into));
    for (let at = 0; at < into.length; at++) into[at] *= scale;
  };
}

export function rounded(coder: Coder, latent: Float32Array): Float32Array {
  const values = new Float32Array(latent.length);
  roundingBy(coder)(latent, values);
  return values;
}
