// Finds the best of 100 candidates in few trials, if their scores rise to one peak and then fall.
const CANDIDATES = 100;

/** The scores of the candidates that were tried, by their number from 1 to `CANDIDATES`. */
export type Scores = Map<number, number>;

/** Yields each candidate that it wants scored, and finds its score in `scores` when it goes on. */
export type Strategy = (scores: Scores) => Generator<number, void>;

export const ternary: Strategy = function* (scores) {
  let [left, right] = [1, CANDIDATES];
  while (right - left > 2) {
    const third = Math.floor((right - left) / 3);
    const probes = [left + third, right - third];
    yield* probes.filter((candidate) => !scores.has(candidate));
    const [lower, upper] = probes.map((candidate) => scores.get(candidate) ?? -Infinity);
    if (lower < upper) left += third + 1;
    else right -= third + 1;
  }
  for (; left <= right; left++) if (!scores.has(left)) yield left;
};

export const fullScan: Strategy = function* () {
  for (let candidate = 1; candidate <= CANDIDATES; candidate++) yield candidate;
};

/**
 * Runs several searches side by side, since one product scores a candidate of every channel.
 * `score` gets a candidate per search, and what it gives for one that has ended is ignored.
 */
export async function searchTogether(
  strategy: Strategy,
  count: number,
  score: (candidates: number[]) => Promise<ArrayLike<number>>,
): Promise<Scores[]> {
  const found = Array.from({ length: count }, (): Scores => new Map());
  const searches = found.map(strategy);
  for (;;) {
    const wanted = searches.map((search) => search.next());
    if (wanted.every(({ done }) => done)) return found;
    const scores = await score(wanted.map(({ value }) => value ?? CANDIDATES));
    for (const [at, next] of wanted.entries())
      if (!next.done) found[at].set(next.value, scores[at]);
  }
}

export function bestOf(scores: Scores): [candidate: number, score: number] {
  return [...scores].reduce((best, next) => (next[1] > best[1] ? next : best));
}

/** The share of the largest magnitude that a candidate's grid reaches. */
export function reachOf(candidate: number): number {
  return (1.2 * candidate) / CANDIDATES;
}
