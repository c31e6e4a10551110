// Latent ternary weights as the sum of two latent binary ones, which round to the same values.
import type { Floats } from '../../../../compute/linalg/matrix';
import { TERNARY_THRESHOLD } from '../levels';

export interface Split<Values> {
  /** Each rounds to alpha / 2 times its signs. */
  halves: [Values, Values];
  a: number;
  b: number;
  /** Unless `a` lies between 0 and 1, the halves hold the rounded values, and the latent ones are lost. */
  keepsLatent: boolean;
}

export function splitTernary<Values extends Floats>(weights: Values): Split<Values> {
  const { length } = weights;
  let all = 0;
  for (let at = 0; at < length; at++) all += Math.abs(weights[at]);
  const threshold = (TERNARY_THRESHOLD * all) / length;
  // The sums of magnitudes: of the kept weights, and of the zeroed ones above and below 0.
  let [kept, above, below, keptCount] = [0, 0, 0, 0];
  for (let at = 0; at < length; at++) {
    const weight = weights[at];
    if (Math.abs(weight) >= threshold) [kept, keptCount] = [kept + Math.abs(weight), keptCount + 1];
    else if (weight > 0) above += weight;
    else below -= weight;
  }
  const alpha = kept / keptCount;
  // The source prints the two signs the other way round, which leaves values where zeros belong.
  const a = (kept - above + below) / (2 * kept);
  const b = keptCount < length ? (length * alpha - all) / (2 * (length - keptCount)) : 0;
  const keepsLatent = a > 0 && a < 1;
  const [first, second] = [weights.slice(), weights.slice()] as Values[];
  for (let at = 0; at < length; at++) {
    const weight = weights[at];
    const isKept = Math.abs(weight) >= threshold;
    if (keepsLatent) {
      first[at] = isKept ? a * weight : Math.max(weight, 0) + b;
      second[at] = isKept ? (1 - a) * weight : Math.min(weight, 0) - b;
    } else {
      first[at] = (alpha / 2) * (isKept ? Math.sign(weight) : 1);
      second[at] = isKept ? first[at] : -first[at];
    }
  }
  return { halves: [first, second], a, b, keepsLatent };
}
