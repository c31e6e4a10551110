import { expect } from 'vitest';

/** The same cases on every run. */
export const QUICK = { seed: 7, numRuns: 60 };

/** `count` repeatable values between -1 and 1. */
export function noise(count, seed) {
  const values = new Float32Array(count);
  for (let index = 0; index < count; index++) {
    let hash = Math.imul(index + 1, 0x9e3779b1) ^ Math.imul(seed + 1, 0x632be5ab);
    hash = Math.imul(hash ^ (hash >>> 15), 0x2c1b3c6d);
    hash = Math.imul(hash ^ (hash >>> 13), 0x297a2d39);
    values[index] = (hash ^ (hash >>> 16)) / 2 ** 31;
  }
  return values;
}

/** Whole numbers from -`limit` to `limit`: many ties, and sums that float32 holds exactly. */
export function integers(count, seed, limit) {
  return noise(count, seed).map((value) => Math.round(value * limit) + 0);
}

export function nudged(values, seed, size = 0.1) {
  const changes = noise(values.length, seed);
  return Float32Array.from(values, (value: number, index) => value + size * changes[index]);
}

export function total(values) {
  return values.reduce((sum, value) => sum + value, 0);
}

export function share(count, holds) {
  let found = 0;
  for (let index = 0; index < count; index++) if (holds(index)) found++;
  return found / count;
}

/** Reports the first mismatch, where `toEqual` would print millions of elements. */
export function expectValues(actual, expected, tolerance = 0) {
  expect(actual.length).toBe(expected.length);
  for (let index = 0; index < expected.length; index++) {
    const [found, wanted] = [actual[index], expected[index]];
    if (Object.is(found, wanted) || Math.abs(found - wanted) <= tolerance) continue;
    expect.fail(`Element ${index} is ${found}, not ${wanted}.`);
  }
}
