import { kernels } from '../../compute/kernels';
import { vectorOf } from '../../compute/memory';
import { sum } from '../../compute/numbers';
import { parameterError } from '../parameters';
import { defineMerge, normalizeParameter, WEIGHT } from './define';
import { cancelsOut, weightedSum } from './weighting';

export const linear = defineMerge<{ weight: number[]; normalize: boolean }>({
  id: 'linear',
  title: 'Average',
  purpose:
    'Takes the weighted average of the experts. A base is only measured against, not averaged in.',
  citation: 'Wortsman et al., "Model Soups", 2022',
  needs: { base: false, fisher: false },
  space: 'weights',
  winner: 'largest',
  parameters: [WEIGHT, normalizeParameter(true, 'Divide by the sum of the weights.')],

  settle(parameters) {
    if (parameters.normalize && cancelsOut(parameters.weight)) {
      throw parameterError(
        'weight',
        'The weights sum to 0, so they cannot be normalized.',
        'Change one, or set normalize=false.',
      );
    }
    return parameters;
  },

  combine(chunk, { weight, normalize }) {
    if (!normalize) return weightedSum(chunk, weight);
    // Averaging the distances from the first expert leaves a weight that all share exactly as it is.
    const { experts, out, length } = chunk;
    const shares = vectorOf(weight.map((share) => share / sum(weight)));
    kernels.meanOfRows(out, ...experts.span, shares, length);
  },
});
