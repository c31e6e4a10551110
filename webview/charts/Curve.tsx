import type { ScaleOptions } from 'chart.js';
import type { VNode } from 'preact';
import type { Axis, CurveChart } from '../../src/protocol/charts';
import { axis, formatTick, formatValue, Plot } from './Plot';
import { categoryColour } from './theme';

/** Series differ in shape as well as in colour. */
const MARKERS = ['circle', 'rect', 'triangle', 'rectRot'] as const;
const MOST_MARKED_POINTS = 40;

function scaleOf(
  { label, format, log }: Axis,
  values: number[],
): ScaleOptions<'linear' | 'logarithmic'> {
  const text = (value: number): string => formatTick(value, format);
  const positive = values.filter((value) => value > 0);
  const decades = Math.log10(Math.max(...positive) / Math.min(...positive));
  // Over so short a span a logarithmic axis is all but even, and its ticks crowd.
  if (!log || positive.length === 0 || decades < 0.5) {
    const plain = axis(label, text);
    // There is no layer 1.5.
    const isCount = format === 'number' && values.every(Number.isInteger);
    return {
      ...plain,
      type: 'linear',
      ticks: { ...plain.ticks, ...(isCount && { precision: 0 }) },
    };
  }
  const labelled = decades > 2.5 ? /^1e/ : decades > 0.7 ? /^[125]e/ : /^\d(\.5)?e/;
  return {
    type: 'logarithmic',
    title: { display: true, text: `${label} (log)` },
    border: { display: false },
    ticks: {
      maxRotation: 0,
      callback: (value) =>
        labelled.test(Number(Number(value).toPrecision(6)).toExponential())
          ? text(Number(value))
          : null,
    },
  };
}

export function Curve({ chart }: { chart: CurveChart }): VNode {
  const { title, x, y, series } = chart;
  const points = series.flatMap((each) => each.points);
  return (
    <Plot
      label={`${title}: ${y.label} against ${x.label}`}
      height={240}
      inputs={[JSON.stringify(chart)]}
      configure={(theme) => ({
        type: 'line',
        data: {
          datasets: series.map(({ label, points: own, style }, index) => ({
            label,
            data: own.map(([across, up]) => ({ x: across, y: up })),
            showLine: style !== 'points',
            borderDash: style === 'dashed' ? [5, 4] : [],
            borderWidth: 1.5,
            borderColor: categoryColour(theme, index),
            backgroundColor: categoryColour(theme, index),
            pointStyle: MARKERS[index % MARKERS.length],
            pointRadius: style === 'points' ? 5 : own.length > MOST_MARKED_POINTS ? 0 : 3,
            order: style === 'points' ? 0 : 1,
            clip: 8,
          })),
        },
        options: {
          interaction: { mode: 'nearest', intersect: false },
          scales: {
            x: scaleOf(
              x,
              points.map(([across]) => across),
            ),
            y: scaleOf(
              y,
              points.map(([, up]) => up),
            ),
          },
          plugins: {
            legend: {
              display: series.length > 1,
              align: 'end',
              labels: { usePointStyle: true, boxWidth: 8, boxHeight: 8 },
            },
            tooltip: {
              callbacks: {
                title: ([{ datasetIndex, dataIndex }]) =>
                  series[datasetIndex].points[dataIndex][2] ?? series[datasetIndex].label,
                label({ datasetIndex, dataIndex }) {
                  const [across, up] = series[datasetIndex].points[dataIndex];
                  return [
                    `${x.label}: ${formatValue(across, x.format)}`,
                    `${y.label}: ${formatValue(up, y.format)}`,
                  ];
                },
              },
            },
          },
        },
      })}
    />
  );
}
