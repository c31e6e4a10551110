import {
  BarController,
  BarElement,
  CategoryScale,
  Chart,
  Filler,
  Legend,
  LinearScale,
  LineController,
  LineElement,
  LogarithmicScale,
  PointElement,
  Tooltip,
  type ChartConfiguration,
  type ScaleOptions,
} from 'chart.js';
import type { VNode } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import type { ValueFormat } from '../../src/protocol/charts';
import { formatBytes, formatNumber, formatPercent } from '../../src/protocol/format';
import './charts.css';
import { useTheme, type Theme } from './theme';

Chart.register(
  BarController,
  BarElement,
  LineController,
  LineElement,
  PointElement,
  CategoryScale,
  LinearScale,
  LogarithmicScale,
  Filler,
  Legend,
  Tooltip,
);
Chart.defaults.animation = false;
Chart.defaults.maintainAspectRatio = false;
Chart.defaults.font.size = 11;
Chart.defaults.plugins.legend.display = false;
Chart.defaults.plugins.tooltip.displayColors = false;

export function formatValue(value: number | null, format: ValueFormat, decimals = 1): string {
  if (format === 'percent') return formatPercent(value, decimals);
  return format === 'bytes' && value !== null ? formatBytes(value) : formatNumber(value);
}

/** With a decimal only where it takes one to tell two ticks apart. */
export function formatTick(value: number, format: ValueFormat): string {
  return format === 'number'
    ? formatNumber(value, 6)
    : formatValue(value, format).replace(/\.0%$/, '%');
}

/** A labelled numeric axis. */
export function axis(
  title: string,
  format: (value: number) => string = formatNumber,
): ScaleOptions<'linear'> {
  return {
    title: { display: true, text: title },
    border: { display: false },
    ticks: {
      maxTicksLimit: 7,
      maxRotation: 0,
      includeBounds: false,
      callback: (value) => format(Number(value)),
    },
  };
}

interface Props {
  /** What the chart shows, for screen readers. */
  label: string;
  height: number;
  /** The chart is drawn again when one of these changes. */
  inputs: unknown[];
  configure(theme: Theme): ChartConfiguration<'bar'> | ChartConfiguration<'line'>;
}

export function Plot({ label, height, inputs, configure }: Props): VNode {
  const canvas = useRef<HTMLCanvasElement>(null);
  const theme = useTheme();
  useEffect(() => {
    if (!canvas.current) return;
    Object.assign(Chart.defaults, { color: theme.text, borderColor: theme.grid });
    Chart.defaults.font.family = theme.font;
    const configuration = configure(theme) as ChartConfiguration;
    const chart = new Chart(canvas.current, configuration);
    return () => chart.destroy();
  }, [theme, ...inputs]);
  return (
    <div class="plot" style={{ height: `${height}px` }}>
      <canvas ref={canvas} role="img" aria-label={label} />
    </div>
  );
}
