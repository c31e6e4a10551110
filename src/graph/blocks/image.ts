// Layers on [batch, channels, height, width].
import type { GraphBuilder } from '../builder';
import type { Value } from '../types';
import type { Module } from './module';
import type { Settings } from './settings';

export interface FeatureMap {
  value: Value;
  channels: number;
}

export interface Convolution {
  channels: number;
  kernel: number;
  stride?: number;
  dilation?: number;
  groups?: number;
  /** TensorFlow's padding, which puts the odd pixel at the end, in place of PyTorch's even one. */
  padsLikeTensorFlow?: boolean;
  epsilon?: number;
}

export function imageInput(
  builder: GraphBuilder,
  channels: number,
  size: (number | string)[] = ['height', 'width'],
): FeatureMap {
  return {
    value: builder.input('pixel_values', 'float32', ['batch', channels, ...size]),
    channels,
  };
}

/** A convolution without bias, then BatchNorm on its running statistics. */
export function convNorm(
  conv: Module,
  norm: Module,
  x: FeatureMap,
  convolution: Convolution,
): FeatureMap {
  const { builder } = conv;
  const { channels, kernel, stride = 1, dilation = 1, groups = 1, epsilon = 1e-5 } = convolution;
  const weight = conv.weight('weight', [channels, x.channels / groups, kernel, kernel]);
  const convolved = builder.op('Conv', [x.value, weight], {
    kernel_shape: [kernel, kernel],
    strides: [stride, stride],
    dilations: [dilation, dilation],
    group: groups,
    ...(convolution.padsLikeTensorFlow && stride > 1
      ? { auto_pad: 'SAME_UPPER' }
      : { pads: Array<number>(4).fill((dilation * (kernel - 1)) / 2) }),
  });
  const statistics = ['weight', 'bias', 'running_mean', 'running_var'].map((name) =>
    norm.weight(name, [channels]),
  );
  return {
    value: builder.op('BatchNormalization', [convolved, ...statistics], {
      epsilon: { float: epsilon },
    }),
    channels,
  };
}

/** The pooling that ends a ResNet's stem. */
export function maxPool(builder: GraphBuilder, { value, channels }: FeatureMap): FeatureMap {
  return {
    value: builder.op('MaxPool', [value], {
      kernel_shape: [3, 3],
      strides: [2, 2],
      pads: [1, 1, 1, 1],
    }),
    channels,
  };
}

/** Gives [batch, channels]. */
export function globalAverage(builder: GraphBuilder, { value, channels }: FeatureMap): Value {
  return builder.op('Reshape', [
    builder.op('GlobalAveragePool', [value]),
    builder.ints([0, channels]),
  ]);
}

/** The input image as a class token followed by a token per patch, and how many those are. */
export function patchTokens(
  projection: Module,
  settings: Settings,
  classToken: Value,
  { width, defaultPatch, bias }: { width: number; defaultPatch: number; bias: boolean },
): { tokens: Value; count: number } {
  const { builder } = projection;
  const size = settings.pair('image_size', 224);
  const patch = settings.pair('patch_size', defaultPatch);
  const image = imageInput(builder, settings.count('num_channels', 3), size);
  const weights = [
    projection.weight('weight', [width, image.channels, ...patch]),
    ...(bias ? [projection.weight('bias', [width])] : []),
  ];
  const grid = builder.op('Conv', [image.value, ...weights], {
    kernel_shape: patch,
    strides: patch,
  });
  const patches = builder.op(
    'Transpose',
    [builder.op('Reshape', [grid, builder.ints([0, width, -1])])],
    { perm: [0, 2, 1] },
  );
  const batch = builder.op('Shape', [image.value], { end: 1 });
  const first = builder.op('Expand', [
    classToken,
    builder.op('Concat', [batch, builder.ints([1, width])], { axis: 0 }),
  ]);
  return {
    tokens: builder.op('Concat', [first, patches], { axis: 1 }),
    count: 1 + Math.floor(size[0] / patch[0]) * Math.floor(size[1] / patch[1]),
  };
}
