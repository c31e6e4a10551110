import { groupBy, placeOf, withoutCommonPrefix } from '../../../analysis/modules';
import { formatList, plural } from '../../../protocol/format';
import { LAMBDA, type ExaminedTensor } from '../define';
import { Gram, listOf } from './gram';
import { bargain, sharesOf } from './nash';
import {
  cosineMap,
  layerCosineMaps,
  pairCosineMap,
  shareMap,
  stepCharts,
  type Deal,
  type LayerDeals,
} from './nashCharts';
import { defineGeometric } from './pipeline';

/** Up to this many experts, their pairs fit side by side in one map. */
const MOST_PAIRED = 8;
const OUTSIDE_LAYERS = '(other tensors)';

/** Among all the experts: one that has no part in the tensor changes nothing. */
function dealOf({ findings, members, elements }: ExaminedTensor, experts: number): Deal {
  const { products, coefficients, shares } = findings as Record<string, number[]>;
  const places = listOf(experts, (expert) => members.indexOf(expert));
  const own = new Gram(members.length, products);
  return {
    gram: Gram.of(experts, (i, j) =>
      places[i] < 0 || places[j] < 0 ? 0 : own.at(places[i], places[j]),
    ),
    step: places.map((place) => coefficients[place] ?? 0),
    shares: places.map((place) => shares[place] ?? 0),
    agreed: findings.agreed === true,
    elements,
  };
}

function layersOf(tensors: ExaminedTensor[], experts: number): LayerDeals[] {
  const groups = groupBy(tensors, (tensor) => placeOf(tensor).layer ?? OUTSIDE_LAYERS);
  const layers = [...groups.keys()].filter((layer) => layer !== OUTSIDE_LAYERS);
  const labels = withoutCommonPrefix(layers, 2);
  return [...layers, OUTSIDE_LAYERS].flatMap((layer, index) => {
    const deals = groups.get(layer)?.map((tensor) => dealOf(tensor, experts));
    return deals ? { label: labels[index] ?? layer, deals } : [];
  });
}

export const namex = defineGeometric<{ lambda: number }>({
  id: 'namex',
  title: 'Nash-weighted merge',
  purpose:
    "Weighs the experts' changes by Nash bargaining in each tensor, so that large or similar ones do not drown out the rest. The paper trains mixtures of experts with this rule; its scores are not behind this use of it.",
  citation:
    'The weighting rule of Nguyen et al., "Expert Merging in Sparse Mixture of Experts with Nash Bargaining" (NAMEx), 2026, applied to fine-tunes, without its training',
  needs: { base: true, fisher: false },
  space: 'changes',
  winner: 'largest',
  parameters: [
    {
      ...LAMBDA,
      help: "Scales the merged change, which at 1 is as long as the sum of the experts' changes.",
      default: 0.3,
      tuning: { values: [0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1] },
    },
  ],

  weigh(gram) {
    const deal = bargain(gram);
    const { agreed, weights, parties } = deal;
    if (parties === 0) return { coefficients: weights };
    // An agreed step has the length sqrt(parties); it gets that of task arithmetic's.
    const stretch = agreed ? gram.normOf(weights.map(() => 1)) / Math.sqrt(parties) : 1;
    const coefficients = weights.map((weight) => weight * stretch);
    return {
      coefficients,
      findings: { agreed, shares: sharesOf(deal), coefficients, products: gram.products },
    };
  },

  charts(tensors, experts) {
    if (experts.length < 2) return [];
    const layers = layersOf(tensors, experts.length);
    const deals = layers.flatMap((layer) => layer.deals);
    return [
      shareMap(layers, experts),
      ...stepCharts(deals, experts),
      cosineMap('Cosines over all layers', deals, experts),
      ...(experts.length <= MOST_PAIRED
        ? [pairCosineMap(layers, experts)]
        : layerCosineMaps(layers, experts)),
    ];
  },

  warnings(tensors) {
    const names = tensors.filter(({ findings }) => !findings.agreed).map(({ name }) => name);
    if (names.length === 0) return [];
    return [
      `No agreement in ${plural(names.length, 'tensor')}: no step there is a gain for every expert, so their changes were added with equal weights (${formatList(names)}).`,
    ];
  },
});
