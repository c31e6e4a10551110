// The ResNet of transformers.
import { ACTIVATIONS } from '../blocks/activations';
import { classifyIfAble, type Family } from '../blocks/heads';
import {
  convNorm,
  globalAverage,
  imageInput,
  maxPool,
  type Convolution,
  type FeatureMap,
} from '../blocks/image';
import type { Module } from '../blocks/module';

const BOTTLENECK_REDUCTION = 4;

export const resnet: Family = (root, settings) => {
  const { builder } = root;
  const body = root.holding('embedder.embedder.convolution.weight');
  const activation = settings.choice('hidden_act', ACTIVATIONS, 'relu');
  const bottleneck = settings.choice(
    'layer_type',
    { basic: false, bottleneck: true },
    'bottleneck',
  );
  const stridesFirst = settings.flag('downsample_in_bottleneck', false);
  const depths = settings.counts('depths', [3, 4, 6, 3]);
  const widths = settings.counts('hidden_sizes', [256, 512, 1024, 2048]);
  if (depths.length !== widths.length) throw settings.invalid('depths', 'as long as hidden_sizes');

  const conv = (module: Module, x: FeatureMap, convolution: Convolution): FeatureMap =>
    convNorm(module.at('convolution'), module.at('normalization'), x, convolution);

  function block(module: Module, x: FeatureMap, channels: number, stride: number): FeatureMap {
    const narrow = Math.floor(channels / BOTTLENECK_REDUCTION);
    const steps: Convolution[] = bottleneck
      ? [
          { channels: narrow, kernel: 1, stride: stridesFirst ? stride : 1 },
          { channels: narrow, kernel: 3, stride: stridesFirst ? 1 : stride },
          { channels, kernel: 1 },
        ]
      : [
          { channels, kernel: 3, stride },
          { channels, kernel: 3 },
        ];
    // Inside a block, transformers uses ReLU whatever `hidden_act` says.
    const branch = steps.reduce(
      (y, step, index) =>
        conv(
          module.at('layer').at(index),
          index ? { ...y, value: builder.op('Relu', [y.value]) } : y,
          step,
        ),
      x,
    );
    const shortcut =
      x.channels === channels && stride === 1
        ? x
        : conv(module.at('shortcut'), x, { channels, kernel: 1, stride });
    return {
      value: activation(builder, builder.op('Add', [branch.value, shortcut.value])),
      channels,
    };
  }

  const image = imageInput(builder, settings.count('num_channels', 3));
  const stem = conv(body.at('embedder.embedder'), image, {
    channels: settings.count('embedding_size', 64),
    kernel: 7,
    stride: 2,
  });
  let map = maxPool(builder, { ...stem, value: activation(builder, stem.value) });
  for (const [stage, channels] of widths.entries()) {
    const shrinks = stage > 0 || settings.flag('downsample_in_first_stage', false);
    for (let index = 0; index < depths[stage]; index++) {
      map = block(
        body.at(`encoder.stages.${stage}.layers.${index}`),
        map,
        channels,
        shrinks && index === 0 ? 2 : 1,
      );
    }
  }
  return classifyIfAble(body, 'classifier.1', settings, globalAverage(builder, map), map.channels);
};
