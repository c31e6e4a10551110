// The generator of Retain while Acquiring, and its loss.
import { elementCount } from '../../../compute/dtypes';
import { stopGradient } from '../../../graph/autodiff/custom';
import { floatTensor, type GraphBuilder } from '../../../graph/builder';
import type { Value } from '../../../graph/types';
import { nodesFor } from '../../../graph/wiring';
import { InputError } from '../../../protocol/errors';
import { cropped, doubled } from '../../../train/generator';
import { average, crossEntropy, total } from '../../../train/losses';
import { productsOf } from '../../model/layers';
import { pixelsOf } from '../../training/images';
import { logitsOf } from '../../training/labels';
import type { Trainee } from '../../training/trainee';
import { statisticsGaps, weightedSum, type Aim, type Term } from '../dataFree/adversary';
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
import type { RetainAcquireParameters } from './index';
import { spectrallyNormalised, withPowerIteration } from './spectral';

const LEAK = { alpha: { float: 0.2 } };

/** Table 1 of the supplement. */
function paperBody(image: number[], { latent_size: latent, generator_width: width }: Shape): Body {
  const first = [width, ...image.slice(1).map((side) => Math.ceil(side / 4))];
  const body = stackedBody(latent, (stack) => {
    const { builder } = stack;
    const spectral = (filters: Value): Value => spectrallyNormalised(builder, filters);
    stack
      .linear(elementCount(first))
      .reshape([elementCount(first), 1, 1])
      .norm()
      .reshape(first);
    for (const each of [width, width >> 1]) {
      stack.conv(each, 3, spectral).norm();
      stack.apply((x) => builder.op('LeakyRelu', [x], LEAK)).upsample(doubled);
    }
    stack.conv(image[0], 3, spectral);
    stack.apply((x) => cropped(builder, builder.op('Tanh', [x]), image, 4)).norm();
  });
  return withPowerIteration(body);
}

/** Either body ends in a BatchNorm, whose standardised maps get the mean and deviation of the model's images. */
export function designOf({ teacher, image }: Pair, parameters: RetainAcquireParameters): Design {
  const { mean, deviation } = pixelsOf(teacher, image[0]);
  const standard = { mean: mean.map(() => 0), deviation: mean.map(() => 1) };
  const body =
    parameters.generator === 'paper'
      ? paperBody(image, parameters)
      : smallBody(image, parameters, standard);
  return {
    ...body,
    add(builder) {
      const raw = body.add(builder, addLatents(builder, parameters.latent_size));
      const [shift, scale] = [mean, deviation].map((values) =>
        builder.constant(floatTensor(values, [image[0], 1, 1])),
      );
      return { raw, images: builder.op('Add', [builder.op('Mul', [raw, scale]), shift]) };
    },
    draw: (count, random) => drawLatents(count, parameters.latent_size, random),
  };
}

const TEMPERATURE = 3;
/** Keeps a logarithm, and its gradient, finite. */
const LEAST_SHARE = 1e-12;

/** The sum of share * ln(share). */
function negativeEntropy(builder: GraphBuilder, shares: Value): Value {
  const logs = builder.op('Log', [builder.op('Add', [shares, builder.float(LEAST_SHARE)])]);
  return builder.op('ReduceSum', [builder.op('Mul', [shares, logs]), builder.ints([-1])]);
}

/** Jensen and Shannon's divergence of the softened logits, over the images. The teacher's count as constants. */
export function disagreement(builder: GraphBuilder, teacher: Value, student: Value): Value {
  const [p, q] = [stopGradient(builder, teacher), student].map((logits) =>
    builder.op('Softmax', [builder.op('Div', [logits, builder.float(TEMPERATURE)])]),
  );
  const of = (shares: Value): Value => average(builder, negativeEntropy(builder, shares));
  return weightedSum(builder, [
    [0.5, of(p)],
    [0.5, of(q)],
    [-1, of(builder.op('Mean', [p, q]))],
  ]);
}

/** They ask for a confident teacher, for all classes alike, and for strong features. */
export function priorTerms(builder: GraphBuilder, logits: Value, features: Value): Term[] {
  const answers = builder.op('ArgMax', [logits], { axis: 1 });
  const shares = builder.op('ReduceMean', [builder.op('Softmax', [logits]), builder.ints([0])]);
  return [
    [1, crossEntropy(builder, logits, answers)],
    [5 / Math.LN10, total(builder, negativeEntropy(builder, shares))],
    [-0.1, average(builder, builder.op('Abs', [features]))],
  ];
}

/** What the last layer before the logits reads. */
function featuresOf({ graph, layers, path }: Trainee): Value {
  const inputs = new Map(layers.flatMap(productsOf).map(({ output, input }) => [output, input]));
  const { nodes } = nodesFor(graph, [logitsOf(graph)]);
  const features = nodes.flatMap(({ outputs }) => inputs.get(outputs[0]) ?? []).at(-1);
  if (features !== undefined) return features;
  throw new InputError(path, 'No layer leads to its logits, so it has no features.', 'Use mad.');
}

export function generatorLoss(pair: Pair, parameters: RetainAcquireParameters): Aim['loss'] {
  const { adversarial_weight: weight = 1 / pair.classes } = parameters;
  const features = featuresOf(pair.teacher);
  return (builder, scene) =>
    weightedSum(builder, [
      [-weight, disagreement(builder, scene.teacher, scene.student)],
      ...priorTerms(builder, scene.teacher, scene.inTeacher(features)),
      ...statisticsGaps(builder, scene, pair.norms).map((gap): Term => [
        parameters.statistics_weight,
        gap,
      ]),
    ]);
}
