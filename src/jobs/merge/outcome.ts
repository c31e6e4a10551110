// From a merge's counts to shares and charts.
import { LayerGrid } from '../../analysis/layerGrid';
import { expertPairs, sumCounts, type Counts } from '../../analysis/tally';
import { sum } from '../../compute/numbers';
import type { Merged } from '../../methods/merge/tasks';
import type { BarChart, HeatmapCell, HeatmapChart } from '../../protocol/charts';
import {
  CHART_ONLY,
  type Findings,
  type MapMeasure,
  type MergeOutcome,
  type TensorOutcome,
} from '../../protocol/merge';
import { forAllExperts } from './order';
import type { MergePlan } from './plan';

export interface Counted {
  name: string;
  modulePath: string;
  elements: number;
  counts: Merged;
}

export function countedTensors({ lineup }: MergePlan, counts: Merged[]): Counted[] {
  return lineup.merged.map((merged, index) => ({
    name: merged.target.name,
    modulePath: merged.target.modulePath,
    elements: merged.target.count,
    counts: forAllExperts(counts[index], merged),
  }));
}

export function totalOf(tensors: Counted[]): Pick<Counted, 'elements' | 'counts'> {
  return {
    elements: sum(tensors.map(({ elements }) => elements)),
    counts: sumCounts(tensors.map(({ counts }) => counts)),
  };
}

export const UNMEASURED: MergeOutcome = { conflictRate: null, leftAtBase: null, wins: null };

export function outcomeOf({ elements, counts }: Pick<Counted, 'elements' | 'counts'>): {
  conflictRate: number;
  leftAtBase: number;
  wins: number[];
} {
  const share = (count: number): number => (elements > 0 ? count / elements : 0);
  return {
    conflictRate: share(counts.conflicts),
    leftAtBase: Math.max(0, share(elements - sum(counts.wins))),
    wins: counts.wins.map(share),
  };
}

function storedFindings(findings: Findings | undefined): Findings | undefined {
  return (
    findings &&
    Object.fromEntries(Object.entries(findings).filter(([key]) => !key.startsWith(CHART_ONLY)))
  );
}

export function tensorOutcome(tensor: Counted): TensorOutcome {
  return {
    name: tensor.name,
    elements: tensor.elements,
    ...outcomeOf(tensor),
    findings: storedFindings(tensor.counts.findings),
  };
}

/** Per expert; null for one that changed nothing. */
export function changeKept({ changeProducts, squaredChanges }: Counts): (number | null)[] {
  return changeProducts.map((product, expert) =>
    squaredChanges[expert] > 0 ? product / squaredChanges[expert] : null,
  );
}

export function layerMaps(tensors: Counted[], experts: string[]): Record<MapMeasure, HeatmapChart> {
  const grid = new LayerGrid(tensors);
  const winner = (cell: Counted[]): HeatmapCell => {
    const { wins } = outcomeOf(totalOf(cell));
    const most = Math.max(...wins);
    return most > 0 ? { value: most, category: wins.indexOf(most) } : { value: null };
  };
  const meanChangeKept = (cell: Counted[]): HeatmapCell => {
    const shares = changeKept(totalOf(cell).counts).filter((share) => share !== null);
    return { value: shares.length > 0 ? sum(shares) / shares.length : null };
  };
  return {
    conflicts: grid.chart(
      {
        title: 'Sign conflicts',
        caption: "Share of weights where two experts' changes have opposite signs.",
        domain: [0, 1],
      },
      (cell) => ({ value: outcomeOf(totalOf(cell)).conflictRate }),
    ),
    leftAtBase: grid.chart(
      {
        title: 'Left at the base',
        caption: 'Share of weights that the merge does not change.',
        domain: [0, 1],
      },
      (cell) => ({ value: outcomeOf(totalOf(cell)).leftAtBase }),
    ),
    changeKept: grid.chart(
      {
        title: 'Change kept',
        caption:
          "How much of an expert's change the merged change contains, averaged over the experts.",
        domain: [0, 1.5],
      },
      meanChangeKept,
    ),
    winner: grid.chart(
      {
        title: 'Winning expert',
        caption: 'The expert that decides the most weights, and its share of them.',
        domain: [0, 1],
        categories: experts,
      },
      winner,
    ),
  };
}

export function winsChart(wins: number[], experts: string[]): BarChart {
  return {
    kind: 'bars',
    title: 'Weights won',
    axis: 'Share of all weights',
    format: 'percent',
    labels: experts,
    values: wins,
    categorical: true,
  };
}

export function agreementChart({ signs }: Counts, experts: string[]): HeatmapChart {
  const cells = experts.map(() => experts.map((): HeatmapCell | null => null));
  expertPairs(experts.length).forEach(([first, second], pair) => {
    const [same = 0, opposite = 0] = signs.slice(2 * pair, 2 * pair + 2);
    cells[first][second] = cells[second][first] = {
      value: same + opposite > 0 ? same / (same + opposite) : null,
    };
  });
  return {
    kind: 'heatmap',
    title: 'Sign agreement',
    caption: 'Of the weights that both change, the share they move the same way. 50% is chance.',
    format: 'percent',
    rowAxis: 'Expert',
    columnAxis: 'Expert',
    rows: experts,
    columns: experts,
    cells,
    domain: [0, 1],
    diverging: true,
  };
}
