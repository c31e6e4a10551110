import { allOf } from '../../../compute/numbers';
import { spread } from '../../../evaluate/samples';
import type { Chart, CurveChart } from '../../../protocol/charts';
import { heatmap, lossChart, type Points } from '../../charts';
import type { Finals } from './finals';
import type { History, Snapshot } from './search';
import { nameOf, type Choice, type Dimension } from './space';

const MOST = { layers: 24, snapshots: 5, networks: 80 };
const rounded = (value: number): number => Number(value.toPrecision(4));

/** The last comes first, so that it is the one that shows. */
function controllerCharts(snapshots: Snapshot[], dimensions: Dimension[], winner: Choice): Chart[] {
  const shown = spread(
    [...dimensions.keys()].filter((at) => dimensions[at].candidates.length > 1),
    MOST.layers,
  );
  const columns = Math.max(...dimensions.map(({ candidates }) => candidates.length));
  const title = "The controller's probabilities";
  return spread(snapshots.slice(1).reverse(), MOST.snapshots).map(({ step, probabilities }) =>
    heatmap({
      title: `${title}: step ${step}`,
      series: { title, label: `Step ${step}` },
      caption:
        "How likely each of a layer's widths is to be drawn. Tied layers have the first one's name, and the winner is outlined.",
      format: 'percent',
      rows: [
        'Layer and its widths',
        shown.map((at) => `${nameOf(dimensions[at])} (${dimensions[at].candidates.join(', ')})`),
      ],
      columns: ['Candidate, narrowest first', allOf(columns).map((at) => String(at + 1))],
      values: shown.map((at) =>
        allOf(columns).map((column) =>
          column < probabilities[at].length ? rounded(probabilities[at][column]) : null,
        ),
      ),
      domain: [0, 1],
      isMarked: (row, column) => winner[shown[row]] === column,
    }),
  );
}

function sharingChart(snapshots: Snapshot[]): CurveChart {
  return {
    kind: 'curve',
    title: 'Sharing',
    caption:
      'How much the candidates have in common, summed over the layers. It falls only under transitional sharing, and never to 0.',
    x: { label: 'Step of the search', format: 'number' },
    y: { label: 'Phi', format: 'number' },
    series: [{ label: 'Phi', points: snapshots.map(({ step, phi }) => [step, rounded(phi)]) }],
  };
}

function networkChart(
  sampled: History['sampled'],
  { finalists, winner }: Finals,
  budget: number,
): CurveChart {
  const pointsOf = (networks: History['sampled']): Points =>
    spread(networks, MOST.networks).map(({ cost, accuracy }) => [rounded(cost), rounded(accuracy)]);
  const half = sampled.length >> 1;
  const scattered = [
    { label: 'Drawn early', points: pointsOf(sampled.slice(0, half)) },
    { label: 'Drawn late', points: pointsOf(sampled.slice(half)) },
    { label: 'Other finalists', points: pointsOf(finalists.filter((each) => each !== winner)) },
    { label: 'Winner', points: pointsOf([winner]) },
  ].filter(({ points }) => points.length > 0);
  const heights = scattered.flatMap(({ points }) => points.map(([, accuracy]) => accuracy));
  return {
    kind: 'curve',
    title: 'Accuracy against compute',
    caption:
      'Drawn networks are scored on one held-out batch, and finalists on all, before fine-tuning. Only those left of the line can win.',
    x: { label: "Share of the original's multiply-adds", format: 'percent' },
    y: { label: 'Accuracy', format: 'percent' },
    series: [
      ...scattered.map((each) => ({ ...each, style: 'points' as const })),
      {
        label: 'Budget',
        style: 'dashed',
        points: [
          [budget, Math.min(...heights)],
          [budget, Math.max(...heights)],
        ],
      },
    ],
  };
}

export function searchCharts(
  { losses, sampled, snapshots }: History,
  dimensions: Dimension[],
  finals: Finals,
  budget: number,
): Chart[] {
  return [
    networkChart(sampled, finals, budget),
    ...controllerCharts(snapshots, dimensions, finals.winner.choice),
    sharingChart(snapshots),
    lossChart(
      'Loss of the pool',
      [{ label: 'Loss', points: losses }],
      'Over the warm-up and then the search, at the widths that were drawn.',
    ),
  ];
}
