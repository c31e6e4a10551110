// Pictures of bargains, for merged fine-tunes and for the experts of one model alike.
import { sum } from '../../../compute/numbers';
import type { BarChart, Chart, CurveChart, HeatmapChart } from '../../../protocol/charts';
import { Gram, listOf } from './gram';

/** One bargain: over a tensor, or over one matrix of a layer's experts. */
export interface Deal {
  /** Of the changes of all the experts. */
  gram: Gram;
  /** The step that was taken, as a coefficient for each change. */
  step: number[];
  shares: number[];
  agreed: boolean;
  elements: number;
}

export interface LayerDeals {
  label: string;
  deals: Deal[];
}

/** The cells that the layers' cosine maps may have together, which bounds a report's size. */
const MOST_COSINE_CELLS = 150_000;
/** More experts are drawn as points, where their bars would fill screens. */
const MOST_BARRED = 10;
const COSINE_CAPTION =
  "Between two experts' changes: above 0 they cooperate, and below they conflict.";

/** The Gram matrix, over all the deals, of the changes, then the Nash step, then their mean. */
export function withSteps(deals: Deal[]): Gram {
  return Gram.joined(
    deals.map(({ gram, step }) => {
      const { size } = gram;
      const steps = [step, listOf(size, () => 1 / size)];
      const products = steps.map((coefficients) => gram.times(coefficients));
      return Gram.of(size + 2, (i, j) => {
        if (j < size) return gram.at(i, j);
        if (i < size) return products[j - size][i];
        return sum(products[j - size].map((product, at) => product * steps[i - size][at]));
      });
    }),
  );
}

/** Each expert's cosine with the Nash step and with the mean, from `withSteps`. */
export function stepCosines(gram: Gram): Record<'nash' | 'mean', (number | null)[]> {
  const experts = gram.size - 2;
  const withStep = (step: number): (number | null)[] =>
    listOf(experts, (expert) => gram.cosine(expert, step));
  return { nash: withStep(experts), mean: withStep(experts + 1) };
}

/** Deals count by their size. */
export function meanShares(deals: Deal[]): number[] {
  const total = sum(deals.map(({ elements }) => elements));
  return deals[0].shares.map(
    (_, expert) => sum(deals.map(({ shares, elements }) => shares[expert] * elements)) / total,
  );
}

export function cosineMap(title: string, deals: Deal[], experts: string[]): HeatmapChart {
  const gram = Gram.joined(deals.map((deal) => deal.gram));
  const names = experts.slice(0, gram.size);
  return {
    kind: 'heatmap',
    title,
    caption: COSINE_CAPTION,
    format: 'number',
    rowAxis: 'Expert',
    columnAxis: 'Expert',
    rows: names,
    columns: names,
    cells: names.map((_, i) =>
      names.map((_, j) => (i === j ? null : { value: gram.cosine(i, j) })),
    ),
    domain: [-1, 1],
    diverging: true,
  };
}

/** One for each layer, or for evenly spaced layers where that would be too many cells. */
export function layerCosineMaps(layers: LayerDeals[], experts: string[]): HeatmapChart[] {
  const every = Math.ceil((layers.length * experts.length ** 2) / MOST_COSINE_CELLS);
  return layers
    .filter((_, index) => index % every === 0)
    .map(({ label, deals }) => ({
      ...cosineMap(`Cosines in ${label}`, deals, experts),
      series: { title: 'Cosines', label },
    }));
}

/** For a few experts, what `layerCosineMaps` shows in one picture. */
export function pairCosineMap(layers: LayerDeals[], experts: string[]): HeatmapChart {
  const grams = layers.map(({ deals }) => Gram.joined(deals.map((deal) => deal.gram)));
  return {
    kind: 'heatmap',
    title: 'Cosines by layer',
    caption: COSINE_CAPTION,
    format: 'number',
    rowAxis: 'Layer',
    columnAxis: 'Pair of experts',
    rows: layers.map(({ label }) => label),
    columns: grams[0].mapPairs((i, j) => `${experts[i]}, ${experts[j]}`),
    cells: grams.map((gram) => gram.mapPairs((i, j) => ({ value: gram.cosine(i, j) }))),
    domain: [-1, 1],
    diverging: true,
  };
}

export function shareMap(layers: LayerDeals[], experts: string[]): HeatmapChart {
  return {
    kind: 'heatmap',
    title: 'Nash weights',
    caption:
      "Each expert's share of the weights; a smaller change gets a larger one. Outlined layers have a tensor without agreement.",
    format: 'percent',
    rowAxis: 'Layer',
    columnAxis: 'Expert',
    rows: layers.map(({ label }) => label),
    columns: experts,
    cells: layers.map(({ deals }) => {
      const shares = meanShares(deals);
      const mark = deals.every(({ agreed }) => agreed) ? {} : { marked: true };
      return experts.map((_, at) => (at < shares.length ? { value: shares[at], ...mark } : null));
    }),
    domain: [0, Math.min(1, 2 / experts.length)],
    diverging: true,
  };
}

function servedChart(gram: Gram, experts: string[]): BarChart | CurveChart {
  const { nash, mean } = stepCosines(gram);
  const [title, axis] = ['How well each expert is served', 'Cosine with the step'];
  if (experts.length > MOST_BARRED)
    return {
      kind: 'curve',
      title,
      x: { label: 'Expert', format: 'number' },
      y: { label: axis, format: 'number' },
      series: Object.entries({ Nash: nash, Mean: mean }).map(([label, cosines]) => ({
        label,
        style: 'points',
        points: cosines.map((cosine, at) => [at, cosine ?? 0, experts[at]]),
      })),
    };
  return {
    kind: 'bars',
    title,
    axis,
    paired: true,
    format: 'number',
    labels: experts.flatMap((name) => [`${name}: Nash`, `${name}: mean`]),
    values: experts.flatMap((_, at) => [nash[at] ?? 0, mean[at] ?? 0]),
  };
}

/** In the plane of the Nash step and of the change that strays furthest from it. */
function arrows(gram: Gram, experts: string[]): CurveChart {
  const nash = experts.length;
  const along = listOf(gram.size, (at) => gram.at(at, nash) / (gram.norm(nash) || 1));
  const aside = experts.map((_, at) => Math.sqrt(Math.max(0, gram.at(at, at) - along[at] ** 2)));
  const widest = aside.indexOf(Math.max(...aside));
  const across = (at: number): number =>
    (gram.at(at, widest) - along[at] * along[widest]) / (aside[widest] || 1);
  return {
    kind: 'curve',
    title: 'Changes and steps',
    caption:
      'Each line leads from the base to an expert or a merged step, as seen in the plane of the Nash step and the change furthest from it.',
    x: { label: 'Along the Nash step', format: 'number' },
    y: { label: 'Across it', format: 'number' },
    series: [...experts, 'Nash step', 'Mean'].map((label, at) => ({
      label,
      points: [
        [0, 0, 'Base'],
        [along[at], at === nash ? 0 : across(at), label],
      ],
      style: at < nash ? 'line' : 'dashed',
    })),
  };
}

/** Of these deals together, which must be among the same experts. `where` ends the titles. */
export function stepCharts(deals: Deal[], experts: string[], where = ''): Chart[] {
  const gram = withSteps(deals);
  const charts = [
    servedChart(gram, experts),
    ...(experts.length <= 3 ? [arrows(gram, experts)] : []),
  ];
  return charts.map((chart) => ({ ...chart, title: chart.title + where }));
}
