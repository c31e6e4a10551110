import type { VNode } from 'preact';
import type { RangesChart } from '../../src/protocol/charts';
import { formatNumber, plural } from '../../src/protocol/format';
import { ChannelRanges } from './ChannelRanges';
import { ColourLegend } from './ColourLegend';
import { FEWEST_LEVELS, stepMarks } from './levels';
import { categoryColour, colourAt, css, useTheme, type Rgb, type Theme } from './theme';

/** Without the scale's first colour, which is close to the background's. */
function shadeColours({ sequential }: Theme): Rgb[] {
  return [0.4, 0.6, 0.8, 1].map((position) => colourAt(sequential, position));
}

export function Ranges({ chart }: { chart: RangesChart }): VNode {
  const { panels, shadeLabel = 'Shade' } = chart;
  const stops = shadeColours(useTheme());
  const span = panels
    .flatMap(({ min, max }) => [...min, ...max])
    .reduce<[number, number]>(
      ([low, high], value) => [Math.min(low, value), Math.max(high, value)],
      [0, 0],
    );
  const deepest = panels.flatMap(({ shades }) => shades ?? []).reduce((a, b) => Math.max(a, b), 0);
  return (
    <div class="ranges">
      <div class="panels">
        {panels.map(({ label, min, max, step, shades }) => {
          const starved = min.map((low, bar) => max[bar] - low < (FEWEST_LEVELS - 1) * step);
          const flagged = starved.filter(Boolean).length;
          return (
            <figure key={label}>
              <figcaption>
                {label}
                <p class="muted">
                  Step {formatNumber(step)}
                  {flagged > 0 &&
                    ` · ▾ ${plural(flagged, 'channel')} under ${FEWEST_LEVELS} levels`}
                </p>
              </figcaption>
              <ChannelRanges
                label={`${label}: ranges of ${plural(min.length, 'channel')}`}
                min={min}
                max={max}
                span={span}
                inputs={[chart]}
                colourOf={(theme, bar) =>
                  shades
                    ? css(colourAt(shadeColours(theme), shades[bar] / (deepest || 1)))
                    : categoryColour(theme, 0)
                }
                noteOf={(bar) => (shades ? [`${shadeLabel}: ${shades[bar]}`] : [])}
                overlay={(theme) => stepMarks(theme, step, starved)}
              />
            </figure>
          );
        })}
      </div>
      {deepest > 0 && <ColourLegend stops={stops} low={`${shadeLabel} 0`} high={String(deepest)} />}
    </div>
  );
}
