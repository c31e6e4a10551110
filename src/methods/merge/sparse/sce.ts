import { LayerGrid } from '../../../analysis/layerGrid';
import { kernels, type Pointer } from '../../../compute/kernels';
import { allocateVector, CHUNK, padded, vectorOf, type Rows } from '../../../compute/memory';
import { addInto, sum } from '../../../compute/numbers';
import { split, whole, type Span } from '../../../compute/spans';
import { sparseKernels } from '../../../compute/sparseKernels';
import { findCuts, trimChunk, type Cut } from '../../../compute/topK';
import { defineMerge, type TensorPass } from '../define';
import { barsByExpert, meanFinding } from './charts';

interface Selection {
  /** Among the variances. Absent when every weight is selected. */
  cut?: Cut;
  coefficients: number[];
}

/** Mean squares that add up to less give equal coefficients, and no divisor is smaller. */
const NEGLIGIBLE = 1e-6;
const SMALLEST_FLOAT32 = 2 ** -149;

function findVarianceCut(tensor: TensorPass, share: number, variances: Pointer): Cut {
  const load = (_: number, chunk: Span): Pointer => {
    sparseKernels.varianceAcross(variances, ...tensor.loadChanges(chunk).span, padded(chunk.count));
    return variances;
  };
  let varying = 0;
  for (const chunk of split(whole(tensor.count), CHUNK))
    varying += sparseKernels.countNonZero(load(0, chunk), padded(chunk.count));
  // mergekit takes this product in float32.
  const keep = Math.trunc(Math.fround(Math.fround(varying) * Math.fround(share)));
  return findCuts(tensor.count, [Math.min(keep, varying)], load)[0];
}

function select(changes: Rows, chunk: Span, cut: Cut, variances: Pointer): void {
  const length = padded(chunk.count);
  sparseKernels.varianceAcross(variances, ...changes.span, length);
  trimChunk(variances, chunk, cut);
  for (const change of changes.pointers)
    sparseKernels.keepWhereAtLeast(change, variances, SMALLEST_FLOAT32, length);
}

export const sce = defineMerge<{ select_topk: number }, Selection>({
  id: 'sce',
  title: 'SCE',
  purpose:
    'Selects the weights where the experts differ most, elects a sign for each, and averages the changes that agree, weighing an expert by its mean squared change in the tensor.',
  citation:
    'Wan et al., "FuseChat: Knowledge Fusion of Chat Models", 2024, as mergekit computes it',
  needs: { base: true, fisher: false },
  space: 'changes',
  winner: 'largest',
  parameters: [
    {
      name: 'select_topk',
      help: 'Of the weights where the experts differ, the share that is merged, highest variance first. At 1 every weight is merged.',
      type: 'number',
      default: 1,
      suggested: 0.5,
      min: 0,
      max: 1,
      tuning: { values: [0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1] },
      slider: { min: 0.01, max: 1, step: 0.01 },
    },
  ],
  inert: ['int8_mask'],

  prepare(tensor, { select_topk: share }) {
    const variances = allocateVector();
    const cut = share < 1 ? findVarianceCut(tensor, share, variances) : undefined;
    const squares = new Array<number>(tensor.experts).fill(0);
    for (const chunk of split(whole(tensor.count), CHUNK)) {
      const changes = tensor.loadChanges(chunk);
      if (cut) select(changes, chunk, cut, variances);
      addInto(
        squares,
        changes.pointers.map((change) => kernels.dot(change, change, padded(chunk.count))),
      );
    }
    const total = sum(squares);
    const coefficients = squares.map((square) =>
      total > 0 && total / tensor.count >= NEGLIGIBLE ? square / total : 1 / tensor.experts,
    );
    return { cut, coefficients };
  },

  combine(chunk, _, { cut, coefficients }) {
    const { experts, out, length } = chunk;
    if (cut) select(experts, chunk, cut, allocateVector(length));
    sparseKernels.meanOfElected(out, ...experts.span, vectorOf(coefficients), NEGLIGIBLE, length);
  },

  findings: ({ coefficients }) => ({ coefficients }),

  charts: (tensors, experts) => [
    barsByExpert(
      { title: 'Coefficients', axis: 'Mean over all weights' },
      tensors,
      'coefficients',
      experts,
    ),
    new LayerGrid(tensors).chart(
      {
        title: 'Largest coefficient',
        caption: 'The expert with the largest mean squared change, and its share of the total.',
        domain: [0, 1],
        categories: experts,
      },
      (cell) => {
        const means = experts.map((_, expert) => meanFinding(cell, 'coefficients', expert));
        const value = Math.max(...means);
        return { value, category: means.indexOf(value) };
      },
    ),
  ],
});
