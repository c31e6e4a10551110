import type { Tensor } from '../checkpoint/types';
import { elementCount } from '../compute/dtypes';
import type { ChannelCursor } from '../compute/kernels';

/** A flattened tensor is runs of `inner` elements that cycle through its channels. */
export interface ChannelLayout {
  axis: number | null;
  channels: number;
  inner: number;
}

/** Beyond this many, the ranges alone would outweigh the memory that a scan may use. */
const MOST_CHANNELS = 1 << 21;

export function singleChannel(count: number): ChannelLayout {
  return { axis: null, channels: 1, inner: count };
}

export function channelLayout({ shape, channelAxis: axis, count }: Tensor): ChannelLayout {
  if (axis === null || shape[axis] > MOST_CHANNELS) return singleChannel(count);
  const channels = shape[axis];
  return { axis, channels, inner: channels === 1 ? count : elementCount(shape.slice(axis + 1)) };
}

export function cursorAt({ channels, inner }: ChannelLayout, element: number): ChannelCursor {
  return [channels, inner, Math.floor(element / inner) % channels, element % inner];
}
