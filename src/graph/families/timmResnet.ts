// timm's ResNet, wide ResNet and ResNeXt. Their config is little more than a name, so the sizes
// come from the tensors.
import { classifyIfAble, type Family } from '../blocks/heads';
import { convNorm, globalAverage, imageInput, maxPool, type FeatureMap } from '../blocks/image';
import type { Module } from '../blocks/module';

/** Variants with a letter after the depth have other stems and shortcuts. */
export const TIMM_RESNETS =
  /^(tv_|ssl_|swsl_|ig_)?(resnet\d+|wide_resnet\d+_2|resnext\d+_\d+x\d+d)$/;

const STAGES = 4;

/** The `model_args` that the shapes of the tensors reflect, or that only training reads. */
const HARMLESS_ARGUMENT =
  /^(layers|channels|in_chans|num_classes|cardinality|base_width|zero_init_last|drop_.*)$/;

function conv(
  weights: Module,
  norm: Module,
  x: FeatureMap,
  kernel: number,
  stride = 1,
): FeatureMap {
  const [channels, perGroup] = weights.shapeOf('weight');
  const groups = kernel === 3 && x.channels % perGroup === 0 ? x.channels / perGroup : 1;
  return convNorm(weights, norm, x, { channels, kernel, stride, groups });
}

function relu({ builder }: Module, x: FeatureMap): FeatureMap {
  return { ...x, value: builder.op('Relu', [x.value]) };
}

function block(module: Module, x: FeatureMap, bottleneck: boolean, stride: number): FeatureMap {
  const kernels = bottleneck ? [1, 3, 1] : [3, 3];
  const branch = kernels.reduce(
    (y, kernel, index) =>
      conv(
        module.at(`conv${index + 1}`),
        module.at(`bn${index + 1}`),
        index ? relu(module, y) : y,
        kernel,
        index === kernels.indexOf(3) ? stride : 1,
      ),
    x,
  );
  const { channels } = branch;
  const shortcut =
    x.channels === channels && stride === 1
      ? x
      : convNorm(module.at('downsample.0'), module.at('downsample.1'), x, {
          channels,
          kernel: 1,
          stride,
        });
  return relu(module, {
    value: module.builder.op('Add', [branch.value, shortcut.value]),
    channels,
  });
}

export const timmResnet: Family = (root, settings) => {
  const { builder } = root;
  settings.only('global_pool', 'avg');
  const overrides = settings.section('model_args');
  const unknown = overrides.keys().find((key) => !HARMLESS_ARGUMENT.test(key));
  if (unknown) throw overrides.unsupported(unknown, "timm's default");
  const body = root.holding('layer1.0.conv1.weight');
  const bottleneck = body.has('layer1.0.conv3.weight');
  const image = imageInput(builder, body.shapeOf('conv1.weight')[1]);
  let map = maxPool(builder, relu(body, conv(body.at('conv1'), body.at('bn1'), image, 7, 2)));
  for (let stage = 1; stage <= STAGES; stage++) {
    const blocks = body.at(`layer${stage}`);
    map = block(blocks.at(0), map, bottleneck, stage > 1 ? 2 : 1);
    for (let index = 1; !blocks.at(index).isEmpty(); index++)
      map = block(blocks.at(index), map, bottleneck, 1);
  }
  return classifyIfAble(body, 'fc', settings, globalAverage(builder, map), map.channels);
};
