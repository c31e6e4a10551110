/** Draws that lie strictly between 0 and 1. The same seed gives the same ones. */
export function randomFrom(seed: number): () => number {
  let state = Math.imul(seed + 1, 0x632be5ab);
  return () => {
    state = (state + 0x9e3779b9) | 0;
    let word = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
    return (((word ^ (word >>> 16)) >>> 0) + 0.5) / 2 ** 32;
  };
}

/** One seed for each combination of a recipe's seed and some names or numbers. */
export function seedFor(seed: number, ...parts: (string | number)[]): number {
  let hash = 0x811c9dc5;
  for (const character of [seed, ...parts].join('\0'))
    hash = Math.imul(hash ^ character.charCodeAt(0), 0x01000193);
  return hash >>> 0;
}

export function gaussians(count: number, random: () => number, deviation = 1): Float32Array {
  return new Float32Array(count).map(
    () => deviation * Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random()),
  );
}

export function shuffled<T>(items: readonly T[], random: () => number): T[] {
  return items
    .map((item) => ({ item, key: random() }))
    .sort((a, b) => a.key - b.key)
    .map(({ item }) => item);
}

/** Goes through the items again and again, in a new order each time. */
export function* reshuffled<T>(items: readonly T[], random: () => number): Generator<T, never> {
  if (items.length === 0) throw new RangeError('There is nothing to go through.');
  for (;;) yield* shuffled(items, random);
}
