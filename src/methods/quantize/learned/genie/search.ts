// The first step of a grid: the share of the range with the least error to the power 2.4.
import { nearest } from '../grids';

const POWER = 2.4;
const SHARES = 100;
/** Errors inside the range are at most half a step. Their powers are looked up, since Math.pow is slow. */
const TABLE_SIZE = 8192;
const POWERS = Float64Array.from(
  { length: TABLE_SIZE + 1 },
  (_, at) => (at / (2 * TABLE_SIZE)) ** POWER,
);

export interface Start {
  scale: number;
  zero: number;
}

/** `widest` spans all the values, with codes from 0 to `top`. Shrinking keeps its zero point. */
export function searchStep(values: Float32Array, top: number, widest: Start): Start {
  const [low, high] = [-widest.zero, top - widest.zero];
  if (!(widest.scale > 0)) return { scale: 1, zero: widest.zero };
  let [best, least] = [widest.scale, Infinity];
  for (let share = SHARES; share > 0; share--) {
    const scale = Math.fround((widest.scale * share) / SHARES);
    const enough = least / scale ** POWER;
    let error = 0;
    for (let at = 0; at < values.length && error < enough; at++) {
      const steps = values[at] / scale;
      if (steps > high) error += (steps - high) ** POWER;
      else if (steps < low) error += (low - steps) ** POWER;
      else error += POWERS[(Math.abs(steps - nearest(steps)) * 2 * TABLE_SIZE + 0.5) | 0];
    }
    if (error < enough) [best, least] = [scale, error * scale ** POWER];
  }
  return { scale: best, zero: widest.zero };
}

export function startOfWeights(
  values: Float32Array,
  { bits, symmetric }: { bits: number; symmetric: boolean },
): Start {
  const top = 2 ** bits - 1;
  let [least, most] = [0, 0];
  for (const value of values) {
    if (value < least) least = value;
    if (value > most) most = value;
  }
  const half = 2 ** (bits - 1);
  const scale = symmetric ? Math.max(most, -least) / (half - 1) : (most - least) / top;
  return searchStep(values, top, { scale, zero: symmetric ? half : nearest(-least / scale) || 0 });
}
