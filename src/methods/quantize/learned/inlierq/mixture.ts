// Two Gaussians fitted to the positions' saliencies. The one with the larger mean holds the inliers.
import { sum } from '../../../../compute/numbers';

export interface Mixture {
  /** Anomalies first. Means and variances are of the saliencies divided by `unit`. */
  weights: number[];
  means: number[];
  variances: number[];
  unit: number;
}

const MOST_ROUNDS = 100;
const SETTLED = 1e-6;
/** Many saliencies are exactly 0, and a component would collapse on them. */
const LEAST_VARIANCE = 1e-6;

function logDensity({ weights, means, variances }: Mixture, side: number): (x: number) => number {
  const [offset, mean, spread] = [
    Math.log(weights[side] / Math.sqrt(2 * Math.PI * variances[side])),
    means[side],
    2 * variances[side],
  ];
  return (x) => offset - (x - mean) ** 2 / spread;
}

/** Undefined where all are alike. */
export function fitMixture(saliencies: Float32Array, unit: number): Mixture | undefined {
  const values = Float64Array.from(saliencies, (saliency) => saliency / unit);
  const mean = sum(values) / values.length;
  const shares = values.map((value) => Number(value > mean));
  let [mixture, before]: [Mixture | undefined, number] = [undefined, -Infinity];
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const sides = [0, 1].map((side) => {
      let [count, first, second] = [0, 0, 0];
      for (let at = 0; at < values.length; at++) {
        const share = side === 1 ? shares[at] : 1 - shares[at];
        count += share;
        first += share * values[at];
        second += share * values[at] ** 2;
      }
      return {
        count,
        mean: first / count,
        variance: Math.max(LEAST_VARIANCE, second / count - (first / count) ** 2),
      };
    });
    if (!sides.every(({ count }) => count > 0)) break;
    sides.sort((a, b) => a.mean - b.mean);
    mixture = {
      weights: sides.map(({ count }) => count / values.length),
      means: sides.map((x) => x.mean),
      variances: sides.map((x) => x.variance),
      unit,
    };
    const [anomaly, inlier] = [logDensity(mixture, 0), logDensity(mixture, 1)];
    let likelihood = 0;
    for (let at = 0; at < values.length; at++) {
      const [low, high] = [anomaly(values[at]), inlier(values[at])];
      shares[at] = 1 / (1 + Math.exp(low - high));
      likelihood +=
        (Math.max(low, high) + Math.log1p(Math.exp(-Math.abs(low - high)))) / values.length;
    }
    if (Math.abs(likelihood - before) < SETTLED) break;
    before = likelihood;
  }
  return mixture;
}

/** 0 up to the smaller mean: a wide Gaussian wins again in the far left tail. */
export function inlierProbability(mixture: Mixture): (saliency: number) => number {
  const [anomaly, inlier] = [logDensity(mixture, 0), logDensity(mixture, 1)];
  return (saliency) => {
    const x = saliency / mixture.unit;
    return x > mixture.means[0] ? 1 / (1 + Math.exp(anomaly(x) - inlier(x))) : 0;
  };
}
