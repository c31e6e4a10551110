import { LayerGrid } from '../../../analysis/layerGrid';
import { allocateVector, allocateZeroed, CHUNK, doublesAt, padded } from '../../../compute/memory';
import { sum } from '../../../compute/numbers';
import { split, whole } from '../../../compute/spans';
import { sparseKernels } from '../../../compute/sparseKernels';
import type { Chart } from '../../../protocol/charts';
import type { MethodInfo, ParameterSpec } from '../../../protocol/methods';
import { defineMerge, type ExaminedTensor, type MergeMethod, type TensorPass } from '../define';
import { weightedSum } from '../weighting';
import { barsByExpert, meanFinding } from './charts';

interface RamParameters {
  epsilon: number;
  r?: number;
  alpha?: number;
}

/** Per expert. */
interface Overlap {
  /** The shares of the tensor that it changed along with another expert, and alone. */
  shared: number[];
  unique: number[];
  /** What its unique changes are multiplied by. */
  boost: number[];
}

const EPSILON: ParameterSpec = {
  name: 'epsilon',
  help: 'A change no larger than this counts as none.',
  type: 'number',
  default: 1e-5,
  min: 0,
  tuning: { values: [1e-5, 1e-4, 1e-3, 3e-3] },
  slider: { min: 0, max: 0.005, step: 0.00001 },
};

function measureOverlap(tensor: TensorPass, { epsilon, r = 0, alpha = 0 }: RamParameters): Overlap {
  const active = allocateVector();
  const totals = Array.from({ length: tensor.experts }, () => allocateZeroed(16));
  for (const chunk of split(whole(tensor.count), CHUNK)) {
    const changes = tensor.loadChanges(chunk);
    const length = padded(chunk.count);
    sparseKernels.keepActive(active, ...changes.span, epsilon, length);
    changes.pointers.forEach((change, expert) =>
      sparseKernels.countOverlap(totals[expert], change, active, length),
    );
  }
  const counts = totals.map((pair) => [...doublesAt(pair, 2)]);
  return {
    shared: counts.map(([shared]) => shared / (tensor.count || 1)),
    unique: counts.map(([, unique]) => unique / (tensor.count || 1)),
    boost: counts.map(([shared, unique]) =>
      unique > 0 ? 1 + r * Math.min(shared / Math.max(unique, epsilon), alpha) : 1,
    ),
  };
}

function overlapCharts(tensors: ExaminedTensor[], experts: string[]): Chart[] {
  const axis = 'Share of all weights';
  const overExperts = (cell: ExaminedTensor[], finding: string): number =>
    sum(experts.map((_, expert) => meanFinding(cell, finding, expert)));
  return [
    barsByExpert({ title: 'Changed by this expert alone', axis }, tensors, 'unique', experts),
    barsByExpert({ title: 'Changed by this expert and another', axis }, tensors, 'shared', experts),
    new LayerGrid(tensors).chart(
      {
        title: 'Unique changes',
        caption:
          'Share of weights that exactly one expert changed. Only there does RAM not average.',
      },
      (cell) => ({ value: overExperts(cell, 'unique') }),
    ),
  ];
}

function defineRam(info: Pick<MethodInfo, 'id' | 'title' | 'purpose' | 'parameters'>): MergeMethod {
  return defineMerge<RamParameters, Overlap>({
    ...info,
    citation: 'Reinforced Agent Merging, arXiv:2601.13572, as mergekit computes it',
    needs: { base: true, fisher: false },
    space: 'changes',
    winner: 'largest',
    prepare: measureOverlap,

    combine(chunk, { epsilon }, { boost }) {
      const { experts, length } = chunk;
      const active = allocateVector(length);
      sparseKernels.keepActive(active, ...experts.span, epsilon, length);
      experts.pointers.forEach((change, expert) =>
        sparseKernels.shareOverlap(change, active, boost[expert], length),
      );
      weightedSum(
        chunk,
        boost.map(() => 1),
      );
    },

    findings: (overlap) => ({ ...overlap }),
    charts: overlapCharts,
  });
}

export const ram = defineRam({
  id: 'ram',
  title: 'RAM',
  purpose:
    'Averages the changes to a weight that several experts changed, and keeps whole a change that only one made.',
  parameters: [EPSILON],
});

export const ramPlus = defineRam({
  id: 'ramplus_tl',
  title: 'RAM+',
  purpose:
    "As RAM, but scales up an expert's unique changes in a tensor by how much of its change there is shared.",
  parameters: [
    {
      name: 'r',
      help: "An expert's unique changes are multiplied by 1 + r times the ratio of its shared to its unique changes.",
      type: 'number',
      default: 0.1,
      tuning: { values: [0.1, 1, 2.5] },
      slider: { min: 0, max: 3, step: 0.05 },
    },
    {
      name: 'alpha',
      help: 'The most that this ratio counts for.',
      type: 'number',
      default: 0.2,
      min: 0,
      slider: { min: 0, max: 2, step: 0.05 },
    },
    EPSILON,
  ],
});
