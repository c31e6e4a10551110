// Guesses the task from how much of one activation lies outside each expert's subspace.
import { descendingOrder, innerProduct, rowOf, type AnyMatrix } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';

export interface RouterSettings {
  threshold: number;
  top_k: number;
  temperature: number;
}

export interface Route {
  residuals: number[];
  weights: number[];
  /** The likeliest first. */
  selected: number[];
}

/** Keeps the division finite where all residuals are equal. */
const LEAST_SPREAD = 1e-6;

/** `subspaces` have an orthonormal vector in each row. */
export function residualsOf(activation: Float64Array, subspaces: AnyMatrix[]): number[] {
  const energy = innerProduct(activation, activation);
  return subspaces.map((vectors) => {
    let inside = 0;
    for (let row = 0; row < vectors.rows; row++)
      inside += innerProduct(rowOf(vectors, row), activation) ** 2;
    return Math.sqrt(Math.max(0, energy - inside));
  });
}

/** The residuals are standardised, as in the authors' code, so that one threshold fits any model. */
export function routeBy(residuals: number[], settings: RouterSettings): Route {
  const mean = sum(residuals) / residuals.length;
  const spread = Math.sqrt(sum(residuals.map((r) => (r - mean) ** 2)) / (residuals.length - 1));
  const least = Math.min(...residuals);
  const odds = residuals.map((r) =>
    Math.exp((least - r) / (spread + LEAST_SPREAD) / settings.temperature),
  );
  const weights = odds.map((value) => value / sum(odds));
  const selected = descendingOrder(weights)
    .filter((expert, rank) => rank === 0 || weights[expert] >= settings.threshold)
    .slice(0, settings.top_k);
  return { residuals, weights, selected };
}
