// What is known of each channel of a value without running the model, and what operators make of it.
import { clamp } from '../../../compute/numbers';

export interface Interval {
  low: number;
  high: number;
}

export interface Channel extends Interval {
  mean: number;
  variance: number;
}

/** A function that rises, or that first falls to its minimum at `dip`. */
export interface Activation {
  apply(value: number): number;
  dip?: number;
}

export const SILU: Activation = { apply: (x) => x / (1 + Math.exp(-x)), dip: -1.278464542761 };

export function clipping(low: number, high: number): Activation {
  return { apply: (x) => clamp(x, low, high) };
}

/** HardSwish, with its usual slope and offset. */
export function hardGated(slope = 1 / 6, offset = 0.5): Activation {
  return { apply: (x) => x * clamp(slope * x + offset, 0, 1), dip: -offset / (2 * slope) };
}

export function around(mean: number, deviation: number, lambda: number): Channel {
  const reach = lambda * Math.abs(deviation);
  return { mean, variance: deviation ** 2, low: mean - reach, high: mean + reach };
}

export function evenlyOver({ low, high }: Interval): Channel {
  return { low, high, mean: (low + high) / 2, variance: (high - low) ** 2 / 12 };
}

/** The standard normal distribution, as points with their shares of it. */
const STEP = 1 / 16;
const POINTS = Array.from({ length: 193 }, (_, at) => (at - 96) * STEP);
const SHARES = POINTS.map((z) => (STEP * Math.exp(-(z * z) / 2)) / Math.sqrt(2 * Math.PI));

/** The moments are those of a normal input, summed numerically so that any function will do. */
export function through({ apply, dip = -Infinity }: Activation, channel: Channel): Channel {
  const { low, high } = channel;
  const deviation = Math.sqrt(channel.variance);
  let [mean, square] = [0, 0];
  for (let at = 0; at < POINTS.length; at++) {
    const value = apply(channel.mean + deviation * POINTS[at]);
    mean += SHARES[at] * value;
    square += SHARES[at] * value * value;
  }
  return {
    mean,
    variance: Math.max(0, square - mean * mean),
    low: apply(clamp(dip, low, high)),
    high: Math.max(apply(low), apply(high)),
  };
}

/** The two are taken to be independent. */
export function added(a: Channel, b: Channel, lambda: number): Channel {
  const both = around(a.mean + b.mean, Math.sqrt(a.variance + b.variance), lambda);
  return a.low >= 0 && b.low >= 0 ? { ...both, low: Math.max(both.low, 0) } : both;
}
