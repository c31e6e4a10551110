// 95% confidence intervals for the difference between two models on the same examples.
import { sum } from '../compute/numbers';

const Z = 1.959964;

/**
 * For two accuracies, from the examples that only one model gets right. Agresti and Min's half
 * counts keep it from shrinking to a point when there are none.
 */
export function pairedProportions(
  gained: number,
  lost: number,
  examples: number,
): [number, number] {
  const total = examples + 2;
  const centre = (gained - lost) / total;
  const margin = (Z * Math.sqrt(gained + lost + 1 - (gained - lost) ** 2 / total)) / total;
  return [Math.max(-1, centre - margin), Math.min(1, centre + margin)];
}

/** For sum(differences) / sum(rows). Examples are taken as independent; their tokens are not. */
export function pairedRatio(differences: number[], rows: number[]): [number, number] | null {
  const examples = differences.length;
  if (examples < 2) return null;
  const total = sum(rows);
  const centre = sum(differences) / total;
  const residuals = sum(
    differences.map((difference, example) => (difference - centre * rows[example]) ** 2),
  );
  const margin = (Z * Math.sqrt((residuals * examples) / (examples - 1))) / total;
  return [centre - margin, centre + margin];
}
