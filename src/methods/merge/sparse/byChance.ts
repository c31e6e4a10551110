// Sparsifiers that drop changes at random.
import { allocateZeroed, doublesAt, padded } from '../../../compute/memory';
import { LOT_BLOCK, sparseKernels, type Key } from '../../../compute/sparseKernels';
import { parameterError } from '../../parameters';
import { densityParameter } from './density';
import { drawLots, keysOf, lotLimit } from './draws';
import type { Densities, Sparsifier } from './pipeline';
import { findRivals, slabOf } from './rivals';

interface Lottery {
  lots: Key;
  density: number;
}

export const atRandom: Sparsifier<Densities, Lottery> = {
  parameters: [densityParameter('chosen at random', { tuning: { values: [0.2, 0.5, 0.9] } })],

  plan: (tensor, { density }) =>
    density.map((share, expert) => ({ ...keysOf(tensor, expert), density: share })),

  drop(change, { lots, density }, factor) {
    const { values, start, count } = change;
    const [limit, length] = [lotLimit(density), padded(count)];
    if (start % LOT_BLOCK === 0)
      return sparseKernels.keepAtRandom(values, start / LOT_BLOCK, ...lots, limit, factor, length);
    // A tile may start in the middle of a block. With equal limits, the duel decides nothing.
    sparseKernels.keepDrawnByDuel(
      values,
      values,
      drawLots(lots, change),
      limit,
      limit,
      factor,
      length,
    );
  },

  measure({ values, start, count }, { lots, density }) {
    const totals = allocateZeroed(16);
    sparseKernels.measureAtRandom(
      totals,
      values,
      start / LOT_BLOCK,
      ...lots,
      lotLimit(density),
      padded(count),
    );
    return [...doublesAt(totals, 2)];
  },
};

export const byRank: Sparsifier<
  Densities & { epsilon: number[] },
  Lottery & { rivals: Key; epsilon: number }
> = {
  parameters: [
    densityParameter('chosen at random with better odds for the larger', {
      tuning: { values: [0.2, 0.5, 0.8], unless: ['epsilon'] },
      slider: { min: 0.16, max: 0.84, step: 0.01 },
    }),
    {
      name: 'epsilon',
      help: "A change's chance of being kept rises from density - epsilon for the smallest of its row to density + epsilon for the largest.",
      type: 'number',
      default: 0.15,
      min: 0,
      perExpert: true,
      slider: { min: 0, max: 0.49, step: 0.01 },
    },
  ],

  check({ density, epsilon }) {
    density.forEach((share, expert) => {
      const spread = epsilon[expert];
      if (share <= 0 || share >= 1 || (share - spread > 0 && share + spread < 1)) return;
      const shown = (value: number): number => Number(value.toPrecision(6));
      throw parameterError(
        'epsilon',
        `Density ${shown(share)} plus or minus epsilon ${shown(spread)} is not strictly between 0 and 1.`,
        `Give an epsilon below ${shown(Math.min(share, 1 - share))}, or a density nearer 0.5.`,
      );
    });
  },

  plan: (tensor, { density, epsilon }) =>
    density.map((share, expert) => ({
      ...keysOf(tensor, expert),
      density: share,
      epsilon: epsilon[expert],
    })),

  drop(change, plan, factor) {
    const { density, epsilon } = plan;
    const slab = slabOf(change.tensor.shape);
    if (slab.size === 1) return atRandom.drop(change, plan, factor);
    sparseKernels.keepDrawnByDuel(
      change.values,
      findRivals(change, slab, plan.rivals),
      drawLots(plan.lots, change),
      lotLimit(density - epsilon),
      lotLimit(density + epsilon),
      factor,
      padded(change.count),
    );
  },
};
