import type { VNode } from 'preact';
import type { ChannelView } from '../../src/protocol/model';
import { ChannelRanges } from '../charts/ChannelRanges';
import { categoryColour } from '../charts/theme';

/** A tensor's channel ranges, with the widest marked. */
export function ChannelBars({ channels }: { channels: ChannelView }): VNode {
  const { min, max, perBar, count, widest } = channels;
  const hasRanges = min.some((low, bar) => low !== max[bar]);
  return (
    <ChannelRanges
      label={`Ranges of ${count} channels`}
      // A channel of one value is drawn from zero, or it would have no height.
      min={min.map((low) => (hasRanges ? (low ?? 0) : 0))}
      max={max.map((high) => high ?? 0)}
      shared={{ perBar, channels: count }}
      inputs={[channels]}
      colourOf={(theme, bar) =>
        categoryColour(theme, hasRanges && bar === Math.floor(widest / perBar) ? 1 : 0)
      }
    />
  );
}
