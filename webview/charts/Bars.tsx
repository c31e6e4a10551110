import type { Plugin } from 'chart.js';
import type { VNode } from 'preact';
import type { BarChart } from '../../src/protocol/charts';
import { axis, formatTick, formatValue, Plot } from './Plot';
import { categoryColour } from './theme';

const BAR_HEIGHT = 24;
const AXIS_HEIGHT = 52;
/** chart.js gives labels half of the width, and cuts off the start of longer ones. */
const WIDTH_PER_LETTER = 15;

function shorten(label: string, chartWidth: number): string {
  const room = Math.max(8, Math.floor(chartWidth / WIDTH_PER_LETTER) - 3);
  return label.length > room ? `…${label.slice(1 - room)}` : label;
}

function valueLabels(texts: string[], colour: string): Plugin<'bar'> {
  return {
    id: 'valueLabels',
    afterDatasetsDraw(chart) {
      const { ctx, scales } = chart;
      Object.assign(ctx, { fillStyle: colour, textAlign: 'left', textBaseline: 'middle' });
      chart
        .getDatasetMeta(0)
        .data.forEach(({ x, y }, index) =>
          ctx.fillText(texts[index], Math.max(x, scales.x.getPixelForValue(0)) + 6, y),
        );
    },
  };
}

/** Where the bars are drawn, in pixels, and the values at its two sides. */
export type BarsFrame = Record<'left' | 'top' | 'width' | 'height' | 'min' | 'max', number>;

function frameReporter(onFrame?: (frame: BarsFrame) => void): Plugin<'bar'> {
  return {
    id: 'frame',
    afterLayout: ({ chartArea: { left, top, width, height }, scales: { x } }) =>
      onFrame?.({ left, top, width, height, min: x.min, max: x.max }),
  };
}

interface Props {
  chart: BarChart;
  /** Keeps the axis still while the values move. */
  atLeast?: number;
  /** These bars get a colour of their own. */
  chosen?: boolean[];
  onFrame?(frame: BarsFrame): void;
}

export function Bars({ chart, atLeast, chosen, onFrame }: Props): VNode {
  const { title, labels, values, format, categorical, paired } = chart;
  const texts = values.map((value) => formatValue(value, format));

  return (
    <Plot
      label={`${title}: ${labels.map((label, index) => `${label} ${texts[index]}`).join(', ')}`}
      height={labels.length * BAR_HEIGHT + AXIS_HEIGHT}
      inputs={[JSON.stringify([chart, chosen])]}
      configure={(theme) => ({
        type: 'bar',
        data: {
          labels,
          datasets: [
            {
              data: values,
              borderRadius: 2,
              backgroundColor: values.map((_, index) =>
                categoryColour(
                  theme,
                  categorical ? index : paired ? index % 2 : Number(chosen?.[index] ?? 0),
                ),
              ),
            },
          ],
        },
        options: {
          indexAxis: 'y',
          layout: { padding: { right: 52 } },
          scales: {
            x: {
              ...axis(chart.axis, (value) => formatTick(value, format)),
              suggestedMax: atLeast,
            },
            y: {
              grid: { display: false },
              ticks: {
                autoSkip: false,
                callback(_, index) {
                  return shorten(labels[index], this.chart.width);
                },
              },
            },
          },
          plugins: {
            tooltip: {
              callbacks: {
                title: ([item]) => labels[item.dataIndex],
                label: (item) => texts[item.dataIndex],
              },
            },
          },
        },
        plugins: [valueLabels(texts, theme.text), frameReporter(onFrame)],
      })}
    />
  );
}
