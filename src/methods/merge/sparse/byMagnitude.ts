// Sparsifiers that keep a range of each tensor's magnitudes.
import { kernels } from '../../../compute/kernels';
import { padded } from '../../../compute/memory';
import { clamp } from '../../../compute/numbers';
import { sparseKernels } from '../../../compute/sparseKernels';
import { findCuts, findLateCuts, trimChunk, type Cut } from '../../../compute/topK';
import { densityParameter } from './density';
import type { Densities, Sparsifier } from './pipeline';

export const largest: Sparsifier<Densities, Cut> = {
  parameters: [densityParameter('largest first', { tuning: { values: [0.1, 0.2, 0.5, 1] } })],

  plan({ count, loadChange }, { density }) {
    const keep = density.map((share) => (share > 0 ? Math.max(1, Math.trunc(share * count)) : 0));
    return findCuts(count, keep, loadChange);
  },

  drop(change, cut, factor) {
    const { values, count } = change;
    trimChunk(values, change, cut);
    if (factor !== 1) kernels.scale(values, values, factor, padded(count));
  },
};

export const belowOutliers: Sparsifier<Densities & { gamma: number[] }, Cut[]> = {
  parameters: [
    densityParameter('largest first after the outliers. At 1 the outliers stay too', {
      tuning: { values: [0.1, 0.5, 0.9] },
    }),
    {
      name: 'gamma',
      help: 'The share of the very largest changes that is dropped as outliers, as far as density leaves room.',
      type: 'number',
      default: 0.01,
      min: 0,
      max: 1,
      perExpert: true,
      slider: { min: 0, max: 0.2, step: 0.005 },
    },
  ],

  plan({ count, loadChange }, { density, gamma }) {
    const ranks = density.flatMap((share, stream) => {
      const kept = Math.trunc(share * count);
      const outliers = Math.min(Math.trunc(gamma[stream] * count), count - kept);
      return [kept + outliers, outliers].map((keep) => ({ stream, keep }));
    });
    const cuts = findLateCuts(count, ranks, loadChange);
    return density.map((_, expert) => cuts.slice(2 * expert, 2 * expert + 2));
  },

  drop({ values, start, count }, [low, high], factor) {
    const tieEnd = (cut: Cut): number => clamp(cut.tieEnd - start, 0, count);
    sparseKernels.keepBand(
      values,
      low.bits,
      tieEnd(low),
      high.bits,
      tieEnd(high),
      factor,
      padded(count),
    );
  },
};
