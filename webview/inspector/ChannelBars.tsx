import type { VNode } from 'preact';
import { formatInteger, formatNumber } from '../../src/protocol/format';
import type { ChannelView } from '../../src/protocol/model';
import { axis, Plot } from '../charts/Plot';
import { categoryColour } from '../charts/theme';

/** With more bars than this, gaps between them would only flicker. */
const MOST_SEPARATE_BARS = 160;

/** Each channel as a bar from its minimum to its maximum. */
export function ChannelBars({ channels }: { channels: ChannelView }): VNode {
  const { min, max, perBar, count, widest } = channels;
  const nameOf = (bar: number): string =>
    perBar === 1
      ? `Channel ${bar}`
      : `Channels ${bar * perBar}–${Math.min(count, (bar + 1) * perBar) - 1}`;
  const hasRanges = min.some((low, bar) => low !== max[bar]);
  return (
    <Plot
      label={`Ranges of ${count} channels`}
      height={200}
      inputs={[channels]}
      configure={(theme) => ({
        type: 'bar',
        data: {
          labels: min.map((_, bar) => bar * perBar),
          datasets: [
            {
              // A channel of one value is drawn from zero, or it would have no height.
              data: min.map((low, bar): [number, number] => [
                hasRanges ? (low ?? 0) : 0,
                max[bar] ?? 0,
              ]),
              backgroundColor: min.map((_, bar) =>
                categoryColour(theme, hasRanges && bar === Math.floor(widest / perBar) ? 1 : 0),
              ),
              barPercentage: min.length > MOST_SEPARATE_BARS ? 1 : 0.75,
              categoryPercentage: 1,
              minBarLength: 1,
            },
          ],
        },
        options: {
          interaction: { mode: 'index', intersect: false },
          scales: {
            x: {
              ...axis('Channel', formatInteger),
              type: 'linear',
              offset: false,
              grid: { display: false },
              min: -perBar / 2,
              max: (min.length - 0.5) * perBar,
            },
            y: axis('Value'),
          },
          plugins: {
            tooltip: {
              callbacks: {
                title: ([{ dataIndex }]) => nameOf(dataIndex),
                label: ({ dataIndex }) =>
                  [...new Set([min[dataIndex], max[dataIndex]])]
                    .map((value) => formatNumber(value, 4))
                    .join(' to '),
              },
            },
          },
        },
      })}
    />
  );
}
