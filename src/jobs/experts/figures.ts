// From the layers' bargains to the figures and charts of a report.
import { placeOf, withoutCommonPrefix } from '../../analysis/modules';
import { sum } from '../../compute/numbers';
import { listOf } from '../../methods/merge/geometric/gram';
import {
  layerCosineMaps,
  meanShares,
  shareMap,
  stepCharts,
  stepCosines,
  withSteps,
} from '../../methods/merge/geometric/nashCharts';
import type { Chart, CurveChart } from '../../protocol/charts';
import { leastCosine, type ExpertLayer } from '../../protocol/experts';
import type { BargainedLayer } from './bargaining';

/** A layer's cosines number its experts squared, so they are kept short. */
function rounded(cosine: number | null): number | null {
  return cosine === null ? null : Math.round(cosine * 1e5) / 1e5;
}

export function figuresOf({ layer, baseExpert, deals }: BargainedLayer): ExpertLayer {
  const { name, experts, matrices } = layer;
  const gram = withSteps(deals);
  const pairs = gram
    .mapPairs((i, j) => (j < experts ? gram.cosine(i, j) : null))
    .filter((cosine) => cosine !== null);
  const { nash, mean } = stepCosines(gram);
  return {
    name,
    experts,
    elements: sum(deals.map(({ elements }) => elements)),
    baseExpert,
    agreed: deals.every(({ agreed }) => agreed),
    shares: meanShares(deals),
    cosines: listOf(experts, (i) => listOf(experts, (j) => rounded(gram.cosine(i, j)))),
    meanCosine: pairs.length > 0 ? sum(pairs) / pairs.length : null,
    nashCosines: nash,
    meanCosines: mean,
    matrices: deals.map((deal, at) => ({
      name: matrices[at].name,
      agreed: deal.agreed,
      norms: deal.gram.norms(),
      weights: deal.agreed ? deal.weights : null,
      shares: deal.shares,
      gains: deal.agreed ? deal.gram.times(deal.weights) : null,
    })),
  };
}

function cosineCurves(layers: ExpertLayer[], labels: string[]): CurveChart {
  const curve = (
    label: string,
    figure: (layer: ExpertLayer) => number | null,
  ): CurveChart['series'][number] => ({
    label,
    points: layers.flatMap((layer, at) => {
      const value = figure(layer);
      return value === null ? [] : [[at, value, labels[at]]];
    }),
  });
  return {
    kind: 'curve',
    title: 'The least served expert',
    caption:
      "The lowest cosine of an expert's change with the merged step, and for scale the mean cosine between two experts.",
    x: { label: 'Layer with experts', format: 'number' },
    y: { label: 'Cosine', format: 'number' },
    series: [
      curve('Nash', ({ nashCosines }) => leastCosine(nashCosines)),
      curve('Mean', ({ meanCosines }) => leastCosine(meanCosines)),
      { ...curve('Between experts', ({ meanCosine }) => meanCosine), style: 'dashed' },
    ],
  };
}

/** Adds a note if some layers get no map of their own. */
export function chartsOf(
  bargained: BargainedLayer[],
  figures: ExpertLayer[],
  notes: string[],
): Chart[] {
  const labels = withoutCommonPrefix(
    figures.map(({ name }) => placeOf({ modulePath: name }).layer ?? name),
    2,
  );
  const layers = bargained.map(({ deals }, at) => ({ label: labels[at], deals }));
  const numbers = (experts: number): string[] => listOf(experts, String);
  const all = numbers(Math.max(...figures.map(({ experts }) => experts)));
  const cosineMaps = layerCosineMaps(layers, all);
  if (cosineMaps.length < layers.length) {
    notes.push(
      `The cosines of ${cosineMaps.length} evenly spaced layers are drawn; the report's JSON has those of all ${layers.length}.`,
    );
  }
  // Experts of the same number in two layers are unrelated, so the steps are drawn for one layer.
  const advantages = figures.map(
    (layer) => (leastCosine(layer.nashCosines) ?? 0) - (leastCosine(layer.meanCosines) ?? 0),
  );
  const shown = advantages.indexOf(Math.max(...advantages));
  const where = ` in ${labels[shown]}, where bargaining matters most`;
  const names = numbers(figures[shown].experts).map((number) => `Expert ${number}`);
  return [
    shareMap(layers, all),
    cosineCurves(figures, labels),
    ...stepCharts(layers[shown].deals, names, where),
    ...cosineMaps,
  ];
}
