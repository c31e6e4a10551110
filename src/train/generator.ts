// A small network that turns latent vectors into images.
import { elementCount } from '../compute/dtypes';
import { withGradient } from '../graph/autodiff/custom';
import { floatTensor, type GraphBuilder } from '../graph/builder';
import type { Value, Weights } from '../graph/types';
import { channelMoments, normaliseBatch, type Moments } from './batchNorm';

export interface GeneratorPlan {
  latent: number;
  /** Of its two hidden feature maps. */
  widths: [number, number];
  /** Channels, height and width. */
  image: number[];
  /** Per channel: where the images' mean and deviation start. */
  mean: number[];
  deviation: number[];
}

const PREFIX = 'generator~';
/** The last BatchNorm's scale and shift, which are the images' deviation and mean. */
export const [IMAGE_DEVIATION, IMAGE_MEAN] = [`${PREFIX}scale2`, `${PREFIX}shift2`];
const LEAK = 0.2;

function smallestMap({ image: [, height, width] }: GeneratorPlan): number[] {
  return [Math.ceil(height / 4), Math.ceil(width / 4)];
}

/** No layer has a bias, apart from the last: a BatchNorm would take it out again. */
function generatorShapes(plan: GeneratorPlan): Map<Value, number[]> {
  const { latent, widths, image } = plan;
  const shapes: Record<string, number[]> = {
    linear: [widths[0] * elementCount(smallestMap(plan)), latent],
    conv1: [widths[1], widths[0], 3, 3],
    conv2: [image[0], widths[1], 3, 3],
    shift3: [image[0]],
  };
  [...widths, image[0]].forEach((width, at) => {
    shapes[`scale${at}`] = shapes[`shift${at}`] = [width];
  });
  return new Map(Object.entries(shapes).map(([name, shape]) => [PREFIX + name, shape]));
}

/** As PyTorch starts such layers. A vector is 1 where its name says `scale`, and else 0. */
export function freshLayers(shapes: Map<Value, number[]>, random: () => number): Weights {
  const weights: Weights = new Map();
  for (const [name, [rows, ...rest]] of shapes) {
    const values = new Float32Array(rows * elementCount(rest));
    const reach = elementCount(rest) ** -0.5;
    weights.set(
      name,
      rest.length > 0
        ? values.map(() => reach * (2 * random() - 1))
        : values.fill(Number(name.includes('scale'))),
    );
  }
  return weights;
}

export function freshGenerator(plan: GeneratorPlan, random: () => number): Weights {
  return freshLayers(generatorShapes(plan), random)
    .set(IMAGE_MEAN, Float32Array.from(plan.mean))
    .set(IMAGE_DEVIATION, Float32Array.from(plan.deviation));
}

export function generatorMultiplications(plan: GeneratorPlan): number {
  const { latent, widths, image } = plan;
  const each = latent * widths[0] + 9 * widths[1] * (4 * widths[0] + 16 * image[0]);
  return elementCount(smallestMap(plan)) * each;
}

/** Each pixel becomes four. */
export function doubled(builder: GraphBuilder, x: Value): Value {
  const scales = builder.constant(floatTensor([1, 1, 2, 2]));
  const result = builder.op('Resize', [x, '', scales], {
    mode: 'nearest',
    coordinate_transformation_mode: 'asymmetric',
    nearest_mode: 'floor',
  });
  return withGradient(builder, result, [x], (a, { gradient }) => [
    () => a.mul(a.op('AveragePool', [gradient], { kernel_shape: [2, 2], strides: [2, 2] }), 4),
  ]);
}

/** Cuts maps whose sides were rounded up to a `multiple` down to those of `image`. */
export function cropped(builder: GraphBuilder, x: Value, image: number[], multiple: number): Value {
  const sides = image.slice(1);
  return sides.every((side) => side % multiple === 0)
    ? x
    : builder.op('Slice', [x, builder.ints([0, 0]), builder.ints(sides), builder.ints([2, 3])]);
}

/** Its BatchNorms use the batch's own moments, or those that another call returned. */
export function addGenerator(
  builder: GraphBuilder,
  plan: GeneratorPlan,
  latents: Value,
  borrowed: Moments[] = [],
): { images: Value; moments: Moments[] } {
  for (const [name, shape] of generatorShapes(plan)) builder.weight(name, shape);
  const moments: Moments[] = [];
  const norm = (x: Value, at: number): Value => {
    moments.push(borrowed.at(at) ?? channelMoments(builder, x));
    return normaliseBatch(builder, x, [`${PREFIX}scale${at}`, `${PREFIX}shift${at}`], moments[at]);
  };
  const conv = (x: Value, ...weights: string[]): Value =>
    builder.op('Conv', [doubled(builder, x), ...weights.map((name) => PREFIX + name)], {
      kernel_shape: [3, 3],
      pads: [1, 1, 1, 1],
    });

  const flat = builder.op('Gemm', [latents, `${PREFIX}linear`], { transB: 1 });
  const small = builder.op('Reshape', [
    flat,
    builder.ints([0, plan.widths[0], ...smallestMap(plan)]),
  ]);
  const hidden = builder.op('LeakyRelu', [norm(conv(norm(small, 0), 'conv1'), 1)], {
    alpha: { float: LEAK },
  });
  const whole = builder.op('Tanh', [conv(hidden, 'conv2', 'shift3')]);
  return { images: norm(cropped(builder, whole, plan.image, 4), 2), moments };
}
