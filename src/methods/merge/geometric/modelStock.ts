import { clamp, sum } from '../../../compute/numbers';
import { formatList, plural } from '../../../protocol/format';
import { angleMap, findingMap, meanAngle } from './angles';
import { listOf } from './gram';
import { defineGeometric } from './pipeline';

/** The floor under a product of two lengths, and under the denominator of t. */
const SMALLEST_DIVISOR = 1e-6;

export const modelStock = defineGeometric<{ filter_wise: boolean }>({
  id: 'model_stock',
  title: 'Model Stock',
  purpose:
    "Moves from the base towards the experts' average, the further the more their changes agree. Meant for several fine-tunes on the same task.",
  citation: 'Jang et al., "Model Stock: All we need is just a few fine-tuned models", 2024',
  needs: { base: true, fisher: false, experts: { min: 2 } },
  space: 'changes',
  winner: 'largest',
  parameters: [
    {
      name: 'filter_wise',
      help: "Decide for each vector along a tensor's last axis, not for the whole tensor.",
      type: 'boolean',
      default: false,
    },
  ],

  extent: ({ filter_wise: filterWise }) => (filterWise ? 'lastAxis' : 'tensor'),

  weigh(gram) {
    const experts = gram.size;
    if (experts === 1) return { coefficients: [1] };
    const cosines = gram.mapPairs((i, j) =>
      clamp(gram.at(i, j) / Math.max(gram.norm(i) * gram.norm(j), SMALLEST_DIVISOR), -1, 1),
    );
    const cosine = sum(cosines) / cosines.length;
    const divisor = 1 + (experts - 1) * cosine;
    const t = Math.abs(divisor) < SMALLEST_DIVISOR ? 0 : (experts * cosine) / divisor;
    const angle = meanAngle(gram);
    return {
      coefficients: listOf(experts, () => t / experts),
      findings: { angle, t: angle === null ? null : t },
    };
  },

  charts: (tensors) => [
    findingMap(tensors, 't', {
      title: 'Share of the average',
      caption: "Model Stock's t: 0 keeps the base, and 1 takes the experts' average.",
      domain: [0, 1],
    }),
    angleMap(tensors, "The mean between two experts' changes. At 90 degrees the base is kept."),
  ],

  warnings(tensors) {
    const reversed = tensors.filter(({ findings: { t } }) => typeof t === 'number' && t < -1);
    if (reversed.length === 0) return [];
    const names = formatList(reversed.map(({ name }) => name));
    return [
      `The experts' changes oppose each other in ${plural(reversed.length, 'tensor')}, where Model Stock steps away from their average by more than its length: ${names}.`,
    ];
  },
});
