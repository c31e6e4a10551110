import { ACTIVATIONS } from '../blocks/activations';
import { classifyIfAble, type Family } from '../blocks/heads';
import {
  convNorm,
  globalAverage,
  imageInput,
  type Convolution,
  type FeatureMap,
} from '../blocks/image';
import type { Module } from '../blocks/module';

const BLOCK_CHANNELS = [24, 24, 32, 32, 32, 64, 64, 64, 64, 96, 96, 96, 160, 160, 160, 320];
const SHRINKING_BLOCKS = [0, 2, 5, 12];
const LAST_CHANNELS = 1280;

export const mobilenetV2: Family = (root, settings) => {
  const { builder } = root;
  const body = root.holding('conv_stem.first_conv.convolution.weight');
  const activation = settings.choice('hidden_act', ACTIVATIONS, 'relu6');
  const multiplier = settings.number('depth_multiplier', 1);
  const step = settings.count('depth_divisible_by', 8);
  const shared = {
    padsLikeTensorFlow: settings.flag('tf_padding', true),
    epsilon: settings.number('layer_norm_eps', 0.001),
  };

  /** To the nearest multiple of `step` that loses at most a tenth. */
  function rounded(exact: number): number {
    const channels = Math.round(exact);
    const nearest = Math.max(settings.count('min_depth', 8), Math.round(channels / step) * step);
    return nearest < 0.9 * channels ? nearest + step : nearest;
  }

  const conv = (module: Module, x: FeatureMap, convolution: Convolution): FeatureMap =>
    convNorm(module.at('convolution'), module.at('normalization'), x, {
      ...shared,
      ...convolution,
    });

  function activeConv(module: Module, x: FeatureMap, convolution: Convolution): FeatureMap {
    const { value, channels } = conv(module, x, convolution);
    return { value: activation(builder, value), channels };
  }

  function separable(
    module: Module,
    x: FeatureMap,
    channels: number,
    stride = 1,
    dilation = 1,
  ): FeatureMap {
    const depthwise = { channels: x.channels, groups: x.channels, kernel: 3, stride, dilation };
    return conv(module.at('reduce_1x1'), activeConv(module.at('conv_3x3'), x, depthwise), {
      channels,
      kernel: 1,
    });
  }

  const stem = body.at('conv_stem');
  const image = imageInput(builder, settings.count('num_channels', 3));
  let map = activeConv(stem.at('first_conv'), image, {
    channels: rounded(32 * multiplier),
    kernel: 3,
    stride: 2,
  });
  if (!settings.flag('first_layer_is_expansion', true))
    map = activeConv(stem.at('expand_1x1'), map, { channels: map.channels, kernel: 1 });
  map = separable(stem, map, rounded(16 * multiplier));

  // Once the image has shrunk by `output_stride`, later strides turn into dilation.
  let [shrunk, dilation] = [2, 1];
  for (const [index, channels] of BLOCK_CHANNELS.entries()) {
    const block = body.at('layer').at(index);
    const nominal = SHRINKING_BLOCKS.includes(index) ? 2 : 1;
    const stride = shrunk === settings.count('output_stride', 32) ? 1 : nominal;
    const expanded = activeConv(block.at('expand_1x1'), map, {
      channels: rounded(map.channels * settings.number('expand_ratio', 6)),
      kernel: 1,
    });
    const next = separable(block, expanded, rounded(channels * multiplier), stride, dilation);
    map =
      stride === 1 && next.channels === map.channels
        ? { ...next, value: builder.op('Add', [next.value, map.value]) }
        : next;
    shrunk *= stride;
    dilation *= nominal / stride;
  }
  const staysWide = settings.flag('finegrained_output', true) && multiplier < 1;
  map = activeConv(body.at('conv_1x1'), map, {
    channels: staysWide ? LAST_CHANNELS : rounded(LAST_CHANNELS * multiplier),
    kernel: 1,
  });
  return classifyIfAble(body, 'classifier', settings, globalAverage(builder, map), map.channels);
};
