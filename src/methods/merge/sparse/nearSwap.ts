import { copyVector } from '../../../compute/memory';
import { sparseKernels } from '../../../compute/sparseKernels';
import { defineMerge } from '../define';

/** A smaller change counts as this large when `t` is divided by it. */
const LEAST_CHANGE = 1e-6;

export const nearSwap = defineMerge<{ t: number }>({
  id: 'nearswap',
  title: 'NearSwap',
  purpose:
    "Takes the expert's weight where it is within t of the base's, and elsewhere moves t towards it.",
  citation: 'alchemonaut, QuartetAnemoi-70B-t0.0001, as mergekit computes it',
  needs: { base: true, fisher: false, experts: { min: 1, max: 1 } },
  space: 'changes',
  winner: 'largest',
  parameters: [
    {
      name: 't',
      help: 'The furthest that a weight may move from the base.',
      type: 'number',
      default: 0.001,
      min: 0,
      tuning: { values: [0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03] },
      slider: { min: 0, max: 0.01, step: 0.0001 },
    },
  ],

  combine({ experts, out, length }, { t }) {
    sparseKernels.limitSteps(experts.first, t, LEAST_CHANGE, length);
    copyVector(out, experts.first, length);
  },
});
