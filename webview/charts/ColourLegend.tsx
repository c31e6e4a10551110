import type { VNode } from 'preact';
import { css, type Rgb } from './theme';

export function ColourLegend({
  stops,
  low,
  high,
}: {
  stops: Rgb[];
  low: string;
  high: string;
}): VNode {
  return (
    <span class="colour-legend muted">
      {low}
      <span style={{ background: `linear-gradient(to right, ${stops.map(css).join()})` }} />
      {high}
    </span>
  );
}
