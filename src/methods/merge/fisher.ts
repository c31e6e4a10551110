import { kernels } from '../../compute/kernels';
import { vectorOf } from '../../compute/memory';
import { parameterError } from '../parameters';
import { defineMerge, WEIGHT } from './define';
import { cancelsOut } from './weighting';

export const fisher = defineMerge<{ weight: number[] }>({
  id: 'fisher',
  title: 'Fisher average',
  purpose: 'Averages the experts, giving each weight to those whose predictions depend on it most.',
  citation: 'Matena and Raffel, "Merging Models with Fisher-Weighted Averaging", 2022',
  needs: { base: false, fisher: true },
  space: 'weights',
  winner: 'largest',
  parameters: [{ ...WEIGHT, min: 0 }],

  settle(parameters) {
    if (cancelsOut(parameters.weight))
      throw parameterError('weight', 'Every weight is 0.', 'Make at least one positive.');
    return parameters;
  },

  combine({ experts, importances, out, length }, { weight }) {
    const [rows, stride, expertCount] = experts.span;
    kernels.importanceMean(
      out,
      rows,
      importances.first,
      stride,
      expertCount,
      vectorOf(weight),
      length,
    );
  },
});
