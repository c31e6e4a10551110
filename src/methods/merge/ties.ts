import { kernels } from '../../compute/kernels';
import { vectorOf } from '../../compute/memory';
import { findCuts, trimChunk, type Cut } from '../../compute/topK';
import { defineMerge, LAMBDA, normalizeParameter, WEIGHT } from './define';
import { applyWeights } from './weighting';

interface TiesParameters {
  density: number[];
  weight: number[];
  normalize: boolean;
}

export const ties = defineMerge<TiesParameters, Cut[]>({
  id: 'ties',
  title: 'TIES',
  purpose:
    "Trims each expert's change, elects a sign per weight, and averages the changes that agree.",
  citation:
    'Yadav et al., "TIES-Merging: Resolving Interference When Merging Models", 2023, as mergekit computes it',
  needs: { base: true, fisher: false },
  space: 'changes',
  winner: 'largest',
  parameters: [
    {
      name: 'density',
      help: "The share of each expert's change that is kept in each tensor, largest first.",
      type: 'number',
      default: 1,
      suggested: 0.5,
      above: 0,
      max: 1,
      perExpert: true,
      tuning: { values: [0.1, 0.2, 0.5, 1] },
      slider: { min: 0.01, max: 1, step: 0.01 },
    },
    LAMBDA,
    WEIGHT,
    normalizeParameter(true, 'Divide by the weights of the experts that agree.'),
  ],

  prepare({ count, loadChange }, { density }) {
    const keep = density.map((share) => Math.max(1, Math.trunc(share * count)));
    return findCuts(count, keep, loadChange);
  },

  combine(chunk, { weight, normalize }, cuts) {
    chunk.experts.pointers.forEach((change, expert) => trimChunk(change, chunk, cuts[expert]));
    applyWeights(chunk, weight);
    kernels.sumElected(chunk.out, ...chunk.experts.span, vectorOf(weight), normalize, chunk.length);
  },
});
