// Nash bargaining between experts: the step whose gains have the largest product.
import { dot, sum } from '../../../compute/numbers';
import { listOf, type Gram } from './gram';

const TOLERANCE = 1e-8;
const MOST_SWEEPS = 1000;
/** A change this much shorter than the longest is no change, and takes no part. */
const NEGLIGIBLE = 1e-8;

export interface Bargain {
  /** False if no step is a gain for every expert. The weights are then all 1. */
  agreed: boolean;
  /** a, with a_i (K a)_i = 1; 0 for an expert that changes nothing. */
  weights: number[];
  /** How many experts took part. */
  parties: number;
}

/** Coordinate descent on b'Cb / 2 - sum(log b), which has no minimum without an agreement. */
function solveForUnitVectors(cosines: number[][]): number[] | undefined {
  const b = cosines.map(() => 1);
  for (let sweep = 0; sweep < MOST_SWEEPS; sweep++) {
    cosines.forEach((row, expert) => {
      b[expert] = 0;
      const others = dot(row, b);
      const root = Math.sqrt(others * others + 4);
      // The positive solution of b (b + others) = 1, in the form that does not cancel.
      b[expert] = others > 0 ? 2 / (root + others) : (root - others) / 2;
    });
    if (cosines.every((row, at) => Math.abs(b[at] * dot(row, b) - 1) < TOLERANCE)) return b;
  }
  return undefined;
}

/** `gram` is that of the experts' changes. */
export function bargain(gram: Gram): Bargain {
  const norms = gram.norms();
  const least = NEGLIGIBLE * Math.max(...norms);
  const parties = [...norms.keys()].filter((expert) => norms[expert] > least);
  const b = solveForUnitVectors(parties.map((i) => parties.map((j) => gram.cosine(i, j) ?? 0)));
  const weights = listOf(gram.size, (): number => (b ? 0 : 1));
  b?.forEach((weight, at) => (weights[parties[at]] = weight / norms[parties[at]]));
  return { agreed: b !== undefined, weights, parties: parties.length };
}

/** The weights over their sum. Equal where no expert changes anything. */
export function sharesOf({ weights, parties }: Bargain): number[] {
  const total = sum(weights);
  return weights.map((weight) => (parties > 0 ? weight / total : 1 / weights.length));
}
