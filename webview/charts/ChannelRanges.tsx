import type { Plugin } from 'chart.js';
import type { VNode } from 'preact';
import { formatInteger, formatNumber } from '../../src/protocol/format';
import { axis, Plot } from './Plot';
import type { Theme } from './theme';

/** With more bars than this, gaps between them would only flicker. */
const MOST_SEPARATE_BARS = 160;

interface Props {
  label: string;
  min: number[];
  max: number[];
  /** Given where neighbouring channels share a bar. */
  shared?: { perBar: number; channels: number };
  /** Values that the axis must reach, besides the bars. */
  span?: [number, number];
  height?: number;
  inputs: unknown[];
  colourOf(theme: Theme, bar: number): string;
  /** More for a bar's tooltip. */
  noteOf?(bar: number): string[];
  overlay?(theme: Theme): Plugin<'bar'>;
}

/** Each channel as a bar from its minimum to its maximum. */
export function ChannelRanges(props: Props): VNode {
  const { label, min, max, span, height = 200, inputs, colourOf, noteOf, overlay } = props;
  const { perBar, channels } = props.shared ?? { perBar: 1, channels: min.length };
  const nameOf = (bar: number): string =>
    perBar === 1
      ? `Channel ${bar}`
      : `Channels ${bar * perBar}–${Math.min(channels, (bar + 1) * perBar) - 1}`;
  const scale = axis('Channel', formatInteger);
  return (
    <Plot
      label={label}
      height={height}
      inputs={inputs}
      configure={(theme) => ({
        type: 'bar',
        data: {
          labels: min.map((_, bar) => bar * perBar),
          datasets: [
            {
              data: min.map((low, bar): [number, number] => [low, max[bar]]),
              backgroundColor: min.map((_, bar) => colourOf(theme, bar)),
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
              ...scale,
              ticks: { ...scale.ticks, precision: 0 },
              type: 'linear',
              offset: false,
              grid: { display: false },
              min: -perBar / 2,
              max: (min.length - 0.5) * perBar,
            },
            y: {
              ...axis('Value'),
              // Its lines would be taken for those of the overlay.
              grid: { display: !overlay },
              suggestedMin: span?.[0],
              suggestedMax: span?.[1],
            },
          },
          plugins: {
            tooltip: {
              callbacks: {
                title: ([{ dataIndex }]) => nameOf(dataIndex),
                label: ({ dataIndex }) => [
                  [...new Set([min[dataIndex], max[dataIndex]])]
                    .map((value) => formatNumber(value, 4))
                    .join(' to '),
                  ...(noteOf?.(dataIndex) ?? []),
                ],
              },
            },
          },
        },
        plugins: overlay ? [overlay(theme)] : [],
      })}
    />
  );
}
