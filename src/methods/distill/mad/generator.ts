// MAD's generator: latents, with a class's embedding if it is conditional, to pixels between 0 and 1.
import { elementCount } from '../../../compute/dtypes';
import { allOf } from '../../../compute/numbers';
import { gaussians } from '../../../compute/random';
import { readPreprocessor } from '../../../data/images/preprocessor';
import { floatTensor, intTensor, type GraphBuilder } from '../../../graph/builder';
import type { HostTensor, Value } from '../../../graph/types';
import { cropped } from '../../../train/generator';
import {
  addLatents,
  drawLatents,
  smallBody,
  stackedBody,
  type Body,
  type Design,
  type Shape,
} from '../dataFree/design';
import type { Pair } from '../dataFree/pair';
import type { MadParameters } from './index';

/** The class that each image is to show, and the table with a row for each class. */
export const [CLASSES, EMBEDDINGS] = ['mad~classes', 'mad~embeddings'];

/** Times a row of this size, it gives one twice as long. */
function interpolation(size: number): HostTensor {
  const matrix = new Float32Array(size * 2 * size);
  for (let to = 0; to < 2 * size; to++) {
    const near = to >> 1;
    const far = Math.max(0, Math.min(size - 1, near + (to % 2 ? 1 : -1)));
    matrix[near * 2 * size + to] += 0.75;
    matrix[far * 2 * size + to] += 0.25;
  }
  return floatTensor(matrix, [size, 2 * size]);
}

/** As two products, which unlike Resize have a gradient. */
export function doubledBilinearly(builder: GraphBuilder, x: Value, sides: number[]): Value {
  const [down, across] = sides.map((size) => builder.constant(interpolation(size)));
  return builder.op('MatMul', [builder.op('Transpose', [down]), builder.op('MatMul', [x, across])]);
}

/** Table 8, with a first map of an eighth of the image's sides. */
function paperBody(image: number[], { latent_size: latent, generator_width: width }: Shape): Body {
  const first = [width, ...image.slice(1).map((side) => Math.ceil(side / 8))];
  return stackedBody(latent, (stack) => {
    const relu = (x: Value): Value => stack.builder.op('Relu', [x]);
    stack.linear(elementCount(first)).reshape(first).apply(relu).norm();
    for (const each of [width >> 1, width >> 2, width >> 3]) {
      stack.upsample(doubledBilinearly);
      stack.conv(each, 3).apply(relu).norm().conv(each, 3).apply(relu).norm();
    }
    stack.conv(image[0], 1).apply((x) => cropped(stack.builder, x, image, 8));
  });
}

/** The model's own preprocessing, for pixels between 0 and 1. */
function preprocessed(builder: GraphBuilder, { teacher, image }: Pair, pixels: Value): Value {
  const { scale = 1 / 255, mean = [0], std = [1] } = readPreprocessor(teacher.settings) ?? {};
  const perChannel = (of: (mean: number, std: number) => number): Value => {
    const values = allOf(image[0]).map((at) => of(mean[at] ?? mean[0], std[at] ?? std[0]));
    return builder.constant(floatTensor(values, [image[0], 1, 1]));
  };
  const scaled = builder.op('Mul', [pixels, perChannel((_, by) => (255 * scale) / by)]);
  return builder.op('Sub', [scaled, perChannel((shift, by) => shift / by)]);
}

/** Of the small body's maps: wide enough for their sigmoid to reach black and white. */
const START = { mean: 0, deviation: 3 };

export function madDesign(pair: Pair, parameters: MadParameters, isConditional: boolean): Design {
  const [{ image, classes }, { latent_size: size }] = [pair, parameters];
  const each = (value: number): number[] => new Array<number>(image[0]).fill(value);
  const body =
    parameters.generator === 'paper'
      ? paperBody(image, parameters)
      : smallBody(image, parameters, { mean: each(START.mean), deviation: each(START.deviation) });
  const embedded = (builder: GraphBuilder): Value =>
    builder.op('Gather', [
      builder.weight(EMBEDDINGS, [classes, size]),
      builder.input(CLASSES, 'int64', ['images']),
    ]);
  return {
    multiplications: body.multiplications,
    add(builder) {
      const noise = addLatents(builder, size);
      const latents = isConditional ? builder.op('Add', [noise, embedded(builder)]) : noise;
      const raw = body.add(builder, latents);
      return { raw, images: preprocessed(builder, pair, builder.op('Sigmoid', [raw])) };
    },
    fresh(random) {
      const weights = body.fresh(random);
      return isConditional ? weights.set(EMBEDDINGS, gaussians(classes * size, random)) : weights;
    },
    draw: (count, random) => ({
      ...drawLatents(count, size, random),
      ...(isConditional && {
        [CLASSES]: intTensor(allOf(count).map(() => Math.floor(random() * classes))),
      }),
    }),
  };
}
