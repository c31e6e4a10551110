// Where the weights ended, and what other sparsities and widths would make of them.
import { largestMagnitude } from '../../../compute/numbers';
import { spread } from '../../../evaluate/samples';
import type { Weights } from '../../../graph/types';
import type { CurveChart, HeatmapChart } from '../../../protocol/charts';
import { formatPercent } from '../../../protocol/format';
import { heatmap, inGroup, sharesOf, type Points } from '../../charts';
import type { Layer } from '../../model/types';
import { valuesIn } from '../../training/trainee';
import { sparsityIn } from '../dcil/choosers';
import type { Loop, Trained } from '../dcil/loop';
import { masksOf, type Target } from '../targets';
import { withRounded } from './grid';

const [MOST_LAYERS, BINS, MOST_GRID_POINTS] = [6, 105, 31];

function histogram(values: Float32Array, mask: Float32Array, bits: number): CurveChart {
  const top = 2 ** (bits - 1) - 1;
  const sides = [1, 0].map((stays) => values.filter((_, at) => mask[at] === stays));
  const step = largestMagnitude(sides[0]) / top || 1;
  const [staying, masked] = sides.map((side) => side.map((value) => value / step));
  const shares = (side: Float32Array): Points =>
    side.length ? sharesOf([side], -top, top, BINS) : [];
  const [ours, theirs] = [shares(staying), shares(masked)];
  const height = Math.max(...[...ours, ...theirs].map(([, share]) => share));
  const edge = Number(largestMagnitude(masked).toPrecision(3));
  const levels = Array.from({ length: 2 * top + 1 }, (_, at): [number, number] => [at - top, 0]);
  return {
    kind: 'curve',
    title: 'Weights before rounding',
    caption:
      'The grid points are the whole numbers, where the weights that stay should gather. The masked ones lie in the dashed band. Each kind adds up to 100%.',
    x: { label: 'Weight, in steps of the grid', format: 'number' },
    y: { label: 'Share', format: 'percent' },
    series: [
      { label: 'Staying', style: 'line', points: ours },
      { label: 'Masked', style: 'line', points: theirs },
      {
        label: 'Pruning band',
        style: 'dashed',
        points: [
          [-edge, 0],
          [-edge, height],
          [edge, height],
          [edge, 0],
        ],
      },
      ...(levels.length <= MOST_GRID_POINTS
        ? [{ label: 'Grid', style: 'points' as const, points: levels }]
        : []),
    ],
  };
}

export function histograms(
  layers: Layer[],
  { unmasked, choice }: Trained,
  bits: number,
): CurveChart[] {
  return spread(layers, MOST_LAYERS).map(({ name, module }) => {
    const chart = histogram(valuesIn(unmasked, name), valuesIn(choice, name), bits);
    return inGroup(chart, chart.title, module);
  });
}

const WIDTHS = [3, 4, 8];

/** Its rows have twice as many weights as were trained for, as many, and half as many. */
export async function sparsityByBits(
  { paths, chooser, examiner }: Loop,
  targets: Target[],
  { unmasked, choice }: Trained,
  { bits, statistics }: { bits: number; statistics: string },
): Promise<HeatmapChart> {
  const keeping = (factor: number): Weights =>
    masksOf(
      targets.map((x) => ({ ...x, sparsity: Math.max(0, 1 - factor * (1 - x.sparsity)) })),
      unmasked,
    );
  const widths = [...new Set([...WIDTHS, bits])].sort((a, b) => a - b);
  const glancing = examiner.glancing();
  const [rows, values]: [string[], number[][]] = [[], []];
  for (const factor of [2, 1, 0.5]) {
    const masks = factor === 1 ? choice : keeping(factor);
    const float = await glancing.completed(paths.pruned(unmasked, masks));
    const row: number[] = [];
    for (const width of widths) {
      const weights = withRounded(float, chooser.masked, width);
      row.push(
        await glancing.accuracy(
          statistics === 'rounded' ? await glancing.completed(weights) : weights,
        ),
      );
    }
    rows.push(formatPercent(sparsityIn(masks)));
    values.push(row);
  }
  return heatmap({
    title: 'Accuracy by sparsity and bits',
    caption:
      'The trained weights, masked and rounded in other ways, on some of the held-out examples. Only the outlined cell was trained for; a run of its own would do better in the others.',
    format: 'percent',
    rows: ['Masked', rows],
    columns: ['Bits', widths.map(String)],
    values,
    isMarked: (row, column) => row === 1 && widths[column] === bits,
  });
}
