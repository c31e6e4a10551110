// A layer's weights by their output channels, and values in memory as a tensor's source.
import type { TensorSource } from '../../checkpoint/types';
import { elementCount } from '../../compute/dtypes';
import { bytesOf } from '../../graph/elementTypes';

/** The tensor is stored as [outer, channels, inner], so a channel has `outer * inner` weights. */
export interface Layout {
  outer: number;
  channels: number;
  inner: number;
}

export function layoutOf(shape: number[], axis: number): Layout {
  return {
    outer: elementCount(shape.slice(0, axis)),
    channels: shape[axis],
    inner: elementCount(shape.slice(axis + 1)),
  };
}

/** How many weights a channel has. */
export function widthOf({ outer, inner }: Layout): number {
  return outer * inner;
}

/** Values in memory as a tensor that can be read like any other. */
export function sourceOf(values: Float32Array, tensor = 'weights'): TensorSource {
  return {
    tensor,
    path: '',
    dtype: 'F32',
    count: values.length,
    storage: { bytes: bytesOf({ data: values }) },
  };
}
