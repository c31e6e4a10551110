// The controller's likeliest networks among those within the budget.
import { groupBy } from '../../../analysis/modules';
import type { Choice, Space } from './space';

export interface Listed {
  choice: Choice;
  cost: number;
  logLikelihood: number;
}

/**
 * The beam keeps some from each band of cost. A plain one would spend the budget on the first
 * layers, wherever the controller wants more than there is, and leave the last their narrowest.
 */
const BEAM = { bands: 32, each: 4 };

/** The likeliest first. `costOf` counts what is not chosen yet as its cheapest. */
export function likeliest(
  probabilities: number[][],
  costOf: Space['costOf'],
  budget: number,
  most: number,
): Listed[] {
  const byLikelihood = (a: Listed, b: Listed): number => b.logLikelihood - a.logLikelihood;
  let beam: Listed[] = [{ choice: [], cost: 0, logLikelihood: 0 }];
  for (const shares of probabilities) {
    const bands = groupBy(beam, ({ cost }) => Math.floor((BEAM.bands * cost) / budget));
    beam = [...bands.values()]
      .flatMap((band) => band.slice(0, BEAM.each))
      .flatMap(({ choice, logLikelihood }) =>
        shares.map((share, at) => ({
          choice: [...choice, at],
          cost: costOf([...choice, at]),
          logLikelihood: logLikelihood + Math.log(Math.max(share, Number.MIN_VALUE)),
        })),
      )
      .filter(({ cost }) => cost <= budget)
      .sort(byLikelihood);
  }
  return beam.slice(0, most);
}
