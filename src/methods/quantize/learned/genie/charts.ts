import { sum } from '../../../../compute/numbers';
import type { Chart } from '../../../../protocol/charts';
import { errorsChart } from '../charts';
import type { BlockOutcome } from './reconstruct';

/** Over all weights, from a figure for each block. */
export function overall(outcomes: BlockOutcome[], of: (outcome: BlockOutcome) => number): number {
  return (
    sum(outcomes.map((each) => each.weights * of(each))) /
    sum(outcomes.map(({ weights }) => weights))
  );
}

export function blockCharts(outcomes: BlockOutcome[]): Chart[] {
  return [
    errorsChart('Error of each block', outcomes),
    {
      kind: 'bars',
      title: 'Weights that round against nearest',
      axis: "Share of the block's weights",
      format: 'percent',
      labels: outcomes.map(({ label }) => label),
      values: outcomes.map(({ flipped }) => flipped),
    },
    {
      kind: 'curve',
      title: 'How firmly the weights chose',
      caption:
        'They start evenly spread between the code below and the code above, and should end on one.',
      x: { label: 'Place between the two codes', format: 'number' },
      y: { label: 'Share of the weights', format: 'percent' },
      series: [
        {
          label: 'After training',
          points: outcomes[0].shares.map(([x], bin) => [
            x,
            overall(outcomes, ({ shares }) => shares[bin][1]),
          ]),
        },
      ],
    },
  ];
}
