import { sum } from '../../../compute/numbers';
import type { BarChart, CurveChart } from '../../../protocol/charts';

const MOST_POINTS = 64;

/** How many halvings finer than one shared step the channels' steps are: the median over them. */
export function bitsWon(reaches: number[]): number {
  const sorted = reaches.toSorted((a, b) => b - a);
  const middle = [Math.floor, Math.ceil].map((round) => sorted[round((sorted.length - 1) / 2)]);
  return sum(middle.map((reach) => Math.log2(sorted[0] / reach))) / 2;
}

export function rangesChart(reaches: number[]): CurveChart {
  const sorted = reaches.toSorted((a, b) => b - a).map((reach) => Number(reach.toPrecision(4)));
  const count = Math.min(sorted.length, MOST_POINTS);
  const ranks = Array.from({ length: count }, (_, at) =>
    Math.round((at * (sorted.length - 1)) / Math.max(1, count - 1)),
  );
  return {
    kind: 'curve',
    title: 'Ranges of the input channels',
    caption: 'Each halving below the static range is a bit that the channel wins.',
    x: { label: 'Channel, widest first', format: 'number' },
    y: { label: 'Range', format: 'number', log: true },
    series: [
      { label: 'Per channel', points: ranks.map((rank) => [rank + 1, sorted[rank]]) },
      {
        label: 'Static',
        style: 'dashed',
        points: [1, sorted.length].map((rank) => [rank, sorted[0]]),
      },
    ],
  };
}

export function bitsWonChart(won: [module: string, bits: number][]): BarChart {
  return {
    kind: 'bars',
    title: 'Activation bits won over one static scale',
    axis: 'Bits, for the median channel',
    format: 'number',
    labels: won.map(([module]) => module),
    values: won.map(([, bits]) => bits),
  };
}
