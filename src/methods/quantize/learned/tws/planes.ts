// A layer as TWS trains it: the sum of one or two latent tensors, each rounded by itself.
import type { Optimiser } from '../../../../train/optimisers';
import type { Coded } from '../grids';
import { binary, rounded, roundingBy, ternary, type Coder } from '../levels';

export interface Planes {
  isTernary: boolean;
  latents: Float32Array[];
}

const coderOf = ({ isTernary }: Planes): Coder => (isTernary ? ternary : binary);

export function valuesOfPlanes(planes: Planes): Float32Array {
  const [first, second] = planes.latents.map((latent) => rounded(coderOf(planes), latent));
  return second ? first.map((value, at) => value + second[at]) : first;
}

/** The gradient of the sum goes straight through to each latent tensor. */
export function onPlanes(planes: Planes, optimiser: Optimiser): Optimiser {
  const round = roundingBy(coderOf(planes));
  return (count) => {
    const [first, second] = planes.latents;
    const updates = planes.latents.map(() => optimiser(count));
    const other = new Float32Array(second ? count : 0);
    return (values, gradient, rate) => {
      updates.forEach((update, at) => update(planes.latents[at], gradient, rate));
      round(first, values);
      if (second) round(second, other);
      for (let at = 0; at < other.length; at++) values[at] += other[at];
    };
  };
}

/** Bit k of a code is the sign of plane k. A ternary code is its value plus 1. */
export function codedOfPlanes(planes: Planes): Coded {
  const [codes, signs] = [0, 1].map(() => new Float32Array(planes.latents[0].length));
  let levels = [0];
  for (const latent of planes.latents) {
    const [scale, place] = [Math.fround(coderOf(planes)(latent, signs)), levels.length];
    for (let at = 0; at < codes.length; at++)
      codes[at] += planes.isTernary ? signs[at] + 1 : place * Number(signs[at] > 0);
    levels = (planes.isTernary ? [-1, 0, 1, 0] : [-1, 1]).flatMap((sign) =>
      levels.map((level) => level + sign * scale),
    );
  }
  return {
    codes,
    levels: Float32Array.from(levels),
    scales: Float32Array.of(1),
    zeros: Float32Array.of(0),
  };
}
