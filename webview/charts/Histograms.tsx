import type { Plugin } from 'chart.js';
import type { VNode } from 'preact';
import { formatCount, formatInteger, formatNumber } from '../../src/protocol/format';
import type { Histogram } from '../../src/protocol/model';
import { axis, Plot } from './Plot';
import { categoryColour, type Theme } from './theme';

/** Below 1, so that a bin with a single value still has a height on the logarithmic axis. */
const FLOOR = 0.5;

interface Props {
  /** All over the same bins. */
  series: { label: string; histogram: Histogram }[];
  quantity: string;
  counted: string;
  height?: number;
  /** Values that the axis must reach, besides the bins. */
  span?: [number, number];
  overlay?(theme: Theme): Plugin<'line'>;
}

export function Histograms({
  series,
  quantity,
  counted,
  height = 190,
  span,
  overlay,
}: Props): VNode {
  const [{ histogram: first }] = series;
  const width = (first.max - first.min || 1) / first.counts.length;
  const edge = (bin: number): number => first.min + bin * width;
  return (
    <Plot
      label={`Histogram of ${quantity}`}
      height={height}
      inputs={[first]}
      configure={(theme) => ({
        type: 'line',
        data: {
          datasets: series.map(({ label, histogram: { counts } }, index) => ({
            label,
            data: [...counts, 0].map((count, bin) => ({ x: edge(bin), y: Math.max(FLOOR, count) })),
            stepped: 'before',
            fill: 'start',
            pointRadius: 0,
            borderWidth: 1,
            borderColor: categoryColour(theme, index),
            backgroundColor: `${categoryColour(theme, index)}${series.length > 1 ? '48' : '88'}`,
          })),
        },
        options: {
          interaction: { mode: 'index', intersect: false },
          scales: {
            x: {
              ...axis(quantity),
              type: 'linear',
              // Its lines would be taken for those of the overlay.
              grid: { display: !overlay },
              min: Math.min(edge(0), ...(span ?? [])),
              max: Math.max(edge(first.counts.length), ...(span ?? [])),
            },
            y: {
              type: 'logarithmic',
              min: FLOOR,
              suggestedMax: 10,
              title: { display: true, text: `${counted} (log)` },
              border: { display: false },
              ticks: {
                callback: (count) =>
                  Number.isInteger(Math.log10(Number(count))) ? formatCount(Number(count)) : null,
              },
            },
          },
          plugins: {
            legend: {
              display: series.length > 1,
              align: 'end',
              labels: { boxWidth: 10, boxHeight: 10 },
            },
            tooltip: {
              callbacks: {
                title: ([{ dataIndex }]) =>
                  `${formatNumber(edge(dataIndex))} to ${formatNumber(edge(dataIndex + 1))}`,
                label: ({ datasetIndex, dataIndex }) =>
                  `${series[datasetIndex].label}: ${formatInteger(series[datasetIndex].histogram.counts[dataIndex] ?? 0)}`,
              },
            },
          },
        },
        plugins: overlay ? [overlay(theme)] : [],
      })}
    />
  );
}
