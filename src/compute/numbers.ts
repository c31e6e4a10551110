// Small sums and lists, for values that are too few to be worth a kernel.

export function allOf(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index);
}

export function sum(values: Iterable<number>): number {
  let total = 0;
  for (const value of values) total += value;
  return total;
}

export function clamp(value: number, low: number, high: number): number {
  return Math.min(high, Math.max(low, value));
}

/** Adds `more` to `totals`, element by element. */
export function addInto(totals: number[], more: ArrayLike<number>): void {
  for (let index = 0; index < more.length; index++)
    totals[index] = (totals[index] ?? 0) + more[index];
}

export function dot(left: ArrayLike<number>, right: ArrayLike<number>): number {
  let total = 0;
  for (let at = 0; at < left.length; at++) total += left[at] * right[at];
  return total;
}

export function largestMagnitude(values: Float32Array | Float64Array): number {
  let largest = 0;
  for (let at = 0; at < values.length; at++) {
    const magnitude = Math.abs(values[at]);
    if (magnitude > largest) largest = magnitude;
  }
  return largest;
}

export function joined(parts: Float32Array[]): Float32Array {
  const all = new Float32Array(sum(parts.map(({ length }) => length)));
  parts.reduce((at, part) => (all.set(part, at), at + part.length), 0);
  return all;
}

const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;

/** From 0 to 1. Successive steps cover that evenly, and follow no period of what they sample. */
export function scattered(step: number): number {
  return (step * GOLDEN_RATIO) % 1;
}
