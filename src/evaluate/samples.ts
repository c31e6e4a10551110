// Which examples are used for what.
import { allOf } from '../compute/numbers';

/** At most `most` of the items, evenly spread, so that data sorted by class is still covered. */
export function spread<T>(items: T[], most = Infinity): T[] {
  if (items.length <= most) return items;
  return Array.from({ length: most }, (_, at) => items[Math.floor((at * items.length) / most)]);
}

function scramble(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x45d9f3b);
  value = Math.imul(value ^ (value >>> 16), 0x45d9f3b);
  return (value ^ (value >>> 16)) >>> 0;
}

/** Two halves that depend on the count and the seed alone, each in the data's order. */
export function splitInTwo(count: number, seed: number): { tuning: number[]; test: number[] } {
  const salt = scramble(seed + 1);
  const shuffled = allOf(count).sort((a, b) => scramble(a ^ salt) - scramble(b ^ salt));
  const inOrder = (indices: number[]): number[] => indices.sort((a, b) => a - b);
  return {
    tuning: inOrder(shuffled.slice(0, count >> 1)),
    test: inOrder(shuffled.slice(count >> 1)),
  };
}
