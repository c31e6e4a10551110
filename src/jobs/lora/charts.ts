import { LayerGrid } from '../../analysis/layerGrid';
import { groupBy, placeOf } from '../../analysis/modules';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import type { Chart } from '../../protocol/charts';
import type { ExtractedMatrix } from '../../protocol/lora';

const KINDS_SHOWN = 8;

export interface Spectrum {
  matrix: ExtractedMatrix;
  keptByRank: number[];
}

function squaredChange(matrices: Spectrum[]): number {
  return sum(matrices.map(({ matrix }) => matrix.change ** 2));
}

function keptOf(matrices: Spectrum[], share: (spectrum: Spectrum) => number): number {
  return (
    sum(matrices.map((each) => each.matrix.change ** 2 * share(each))) / squaredChange(matrices)
  );
}

export function extractionCharts(matrices: Spectrum[]): Chart[] {
  const placed = matrices.map(({ matrix, keptByRank }) => ({
    matrix,
    keptByRank,
    name: matrix.name,
    modulePath: matrix.name,
    elements: elementCount(matrix.shape),
  }));
  const map = new LayerGrid(placed).chart(
    {
      title: 'Change kept',
      caption: "The share of each matrix's squared change that its factors keep.",
      domain: [0, 1],
    },
    (items) => ({ value: keptOf(items, ({ matrix }) => matrix.kept) }),
  );
  const highest = matrices.reduce((most, { keptByRank }) => Math.max(most, keptByRank.length), 0);
  const curveOf = (group: Spectrum[]): [number, number][] =>
    Array.from({ length: highest }, (_, at) => [
      at + 1,
      keptOf(group, ({ keptByRank }) => keptByRank[Math.min(at, keptByRank.length - 1)]),
    ]);
  const kinds = [...groupBy(placed, (matrix) => placeOf(matrix).kind)]
    .sort((a, b) => squaredChange(b[1]) - squaredChange(a[1]))
    .slice(0, KINDS_SHOWN);
  return [
    map,
    {
      kind: 'curve',
      title: 'Change kept against rank',
      caption:
        'For all matrices, and for the kinds of module that changed most. A curve that is still rising would gain from a higher rank.',
      x: { label: 'Rank', format: 'number' },
      y: { label: 'Squared change kept', format: 'percent' },
      series: [
        { label: 'All matrices', points: curveOf(matrices), style: 'line' },
        ...kinds.map(([label, group]) => ({
          label,
          points: curveOf(group),
          style: 'dashed' as const,
        })),
      ],
    },
  ];
}
