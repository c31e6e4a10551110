import { sum } from '../../../compute/numbers';
import type { CurveChart, RangesChart } from '../../../protocol/charts';
import type { GridScheme } from '../grid/band';
import { overallRange } from '../grid/grid';
import { spanShifted, type Extremes, type Shifted } from './shifts';

const MOST_BARS = 128;

export function afterShifting({ lows, highs, shifts }: Shifted & Extremes): Extremes {
  const stretch = (value: number, channel: number): number => value * (1 << shifts[channel]);
  return { lows: lows.map(stretch), highs: highs.map(stretch) };
}

/** The share of the layer's range that a channel spans, on average. */
export function overlapOf(extremes: Extremes): number {
  const [low, high] = overallRange(extremes);
  const spans = sum(extremes.highs) - sum(extremes.lows);
  return high > low ? spans / extremes.lows.length / (high - low) : 1;
}

export function rangesChart(fitted: Shifted & Extremes, scheme: GridScheme): RangesChart {
  const { shifts, scale } = fitted;
  // A bar for several channels would hide the narrow ones, which are the point.
  const stride = Math.ceil(shifts.length / MOST_BARS);
  const drawn = (values: Iterable<number>): number[] =>
    [...values].filter((_, at) => at % stride === 0).map((value) => Number(value.toPrecision(4)));
  const panel = (name: string, extremes: Extremes, step: number): RangesChart['panels'][0] => ({
    label: `${name}: overlap ${Math.round(100 * overlapOf(extremes))}%`,
    min: drawn(extremes.lows),
    max: drawn(extremes.highs),
    step,
    shades: drawn(shifts),
  });
  const unshifted = spanShifted(fitted, new Uint8Array(shifts.length), scheme);
  const thinned = stride > 1 ? ` One channel in ${stride} is drawn.` : '';
  return {
    kind: 'ranges',
    title: 'Channel ranges under one scale',
    caption: `Overlap is the share of the layer's range that a channel spans, on average.${thinned}`,
    shadeLabel: 'Shift',
    panels: [
      panel('Before shifting', fitted, unshifted.scale),
      panel('After shifting', afterShifting(fitted), scale),
    ],
  };
}

export function overlapChart(modules: string[], fits: (Shifted & Extremes)[]): CurveChart {
  const series = (label: string, all: Extremes[]): CurveChart['series'][0] => ({
    label,
    points: all.map((extremes, index) => [index + 1, overlapOf(extremes), modules[index]]),
  });
  return {
    kind: 'curve',
    title: 'Overlap of channel ranges',
    caption: "The share of its layer's range that a channel spans, on average. Higher is better.",
    x: { label: 'Layer', format: 'number' },
    y: { label: 'Overlap', format: 'percent' },
    series: [
      series('After shifting', fits.map(afterShifting)),
      { ...series('Before shifting', fits), style: 'dashed' },
    ],
  };
}
