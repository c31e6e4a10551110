// Draws the levels of a quantization grid over another chart.
import type { Chart, Plugin } from 'chart.js';
import type { Theme } from './theme';

/** Levels closer than this, in pixels, would blur into a block, so they are drawn as a band. */
const LEAST_GAP = 3;
/** A channel that spans fewer levels than this has lost most of its values. */
export const FEWEST_LEVELS = 4;

function overlay(theme: Theme, draw: (chart: Chart) => void): Plugin<'bar' | 'line'> {
  return {
    id: 'levels',
    afterDatasetsDraw(chart) {
      const { ctx, chartArea } = chart;
      ctx.save();
      ctx.beginPath();
      ctx.rect(chartArea.left - 2, chartArea.top - 2, chartArea.width + 4, chartArea.height + 4);
      ctx.clip();
      ctx.fillStyle = theme.text;
      draw(chart);
      ctx.restore();
    },
  };
}

/** `places` are in pixels and evenly spaced. `fill` covers a stretch of them. */
function drawLevels(
  ctx: CanvasRenderingContext2D,
  places: number[],
  fill: (from: number, size: number) => void,
): void {
  if (places.length === 0) return;
  const ends = [places[0], places[places.length - 1]].map(Math.round);
  const size = Math.abs(ends[1] - ends[0]);
  const distinct = size >= LEAST_GAP * (places.length - 1);
  ctx.globalAlpha = distinct ? 0.42 : 0.1;
  if (distinct) for (const place of places.slice(1, -1)) fill(Math.round(place), 1);
  else fill(Math.min(...ends), size);
  ctx.globalAlpha = 0.9;
  for (const end of ends) fill(end, 1);
}

/** For each bar, `count` levels from its `low` to its `high`. */
export function levelsPerBar(
  theme: Theme,
  { low, high, count }: { low: number[]; high: number[]; count: number },
): Plugin<'bar'> {
  return overlay(theme, ({ ctx, chartArea, scales }) => {
    const edge = (bar: number): number =>
      Math.round(chartArea.left + (bar * chartArea.width) / low.length);
    low.forEach((lowest, bar) => {
      const [from, to] = [lowest, high[bar]].map((value) => scales.y.getPixelForValue(value));
      const places = Array.from(
        { length: count },
        (_, level) => from + ((to - from) * level) / Math.max(1, count - 1),
      );
      drawLevels(ctx, places, (top, size) =>
        ctx.fillRect(edge(bar), top, edge(bar + 1) - edge(bar), size),
      );
    });
  });
}

/** Upright lines at these values. */
export function levelsAcross(theme: Theme, levels: number[]): Plugin<'line'> {
  return overlay(theme, ({ ctx, chartArea, scales }) =>
    drawLevels(
      ctx,
      levels.map((level) => scales.x.getPixelForValue(level)),
      (left, size) =>
        ctx.fillRect(Math.min(left, chartArea.right - 1), chartArea.top, size, chartArea.height),
    ),
  );
}

/** A line at each multiple of the step where they can be told apart, and a flag over some bars. */
export function stepMarks(theme: Theme, step: number, flagged: boolean[]): Plugin<'bar'> {
  return overlay(theme, ({ ctx, chartArea, scales: { y } }) => {
    const zero = y.getPixelForValue(0);
    const gap = zero - y.getPixelForValue(step);
    const reach = gap >= LEAST_GAP ? Math.ceil(chartArea.height / gap) : 0;
    ctx.globalAlpha = 0.3;
    for (let level = -reach; level <= reach; level++)
      ctx.fillRect(chartArea.left, Math.round(zero - level * gap), chartArea.width, 1);
    ctx.globalAlpha = 0.9;
    ctx.fillRect(chartArea.left, zero - gap, 3, Math.max(1, gap));
    flagged.forEach((isFlagged, bar) => {
      if (!isFlagged) return;
      const middle = chartArea.left + ((bar + 0.5) * chartArea.width) / flagged.length;
      ctx.beginPath();
      ctx.moveTo(middle - 3, chartArea.top);
      ctx.lineTo(middle + 3, chartArea.top);
      ctx.lineTo(middle, chartArea.top + 6);
      ctx.fill();
    });
  });
}
