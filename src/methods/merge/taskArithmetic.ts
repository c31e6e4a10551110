import { sum } from '../../compute/spans';
import { defineMerge, LAMBDA, normalizeParameter, WEIGHT } from './define';
import { applyWeights, cancelsOut, weightedSum } from './weighting';

export const taskArithmetic = defineMerge<{ weight: number[]; normalize: boolean }>({
  id: 'task_arithmetic',
  title: 'Task arithmetic',
  purpose: "Adds the experts' changes to the base.",
  citation: 'Ilharco et al., "Editing Models with Task Arithmetic", 2023',
  needs: { base: true, fisher: false },
  space: 'changes',
  winner: 'largest',
  parameters: [LAMBDA, WEIGHT, normalizeParameter(false, 'Divide by the sum of the weights.')],

  combine(chunk, { weight, normalize }) {
    const divisor = normalize && !cancelsOut(weight) ? sum(weight) : 1;
    applyWeights(chunk, weight);
    weightedSum(
      chunk,
      weight.map(() => 1 / divisor),
    );
  },
});
