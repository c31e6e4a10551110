// The losses of MAD's generator and student, and the moving average.
import type { GraphBuilder } from '../../../graph/builder';
import type { Node, Value, Weights } from '../../../graph/types';
import { average, crossEntropy, klDivergence } from '../../../train/losses';
import { valuesIn } from '../../training/trainee';
import { statisticsGaps, weightedSum, type Scene, type Term } from '../dataFree/adversary';
import { CLASSES, EMBEDDINGS } from './generator';
import type { MadParameters } from './index';

/** Delta and nu; zeta 0, 1 and 2; and gamma. */
const BOUND = 20;
const BOUND_WEIGHTS = { student: 0.01, teacher: 0.1, raw: 0.1 };
const NORM_SLACK = 1.1;

/** An input, since it is 0 while the generator is pretrained. */
export const ADVERSARIAL_WEIGHT = 'mad~adversarial';

/** The mean of what lies beyond ±`bound`. */
export function over(builder: GraphBuilder, values: Value, bound: number): Value {
  const excess = builder.op('Sub', [builder.op('Abs', [values]), builder.float(bound)]);
  return average(builder, builder.op('Relu', [excess]));
}

/** Eq. 8: an embedding should be little longer than the noise that it is added to. */
export function normExcess(builder: GraphBuilder, embeddings: Value, size: number): Value {
  const lengths = builder.op('ReduceL2', [embeddings, builder.ints([1])]);
  return over(builder, lengths, NORM_SLACK * Math.sqrt(size));
}

function classTerms(builder: GraphBuilder, { teacher }: Scene, parameters: MadParameters): Term[] {
  const embeddings = builder.op('Gather', [EMBEDDINGS, CLASSES]);
  return [
    [parameters.class_weight, crossEntropy(builder, teacher, CLASSES)],
    [parameters.norm_weight, normExcess(builder, embeddings, parameters.latent_size)],
  ];
}

/** Eq. 6 and 11. The divergence's gradient reaches the images through both models. */
export function generatorLoss(
  builder: GraphBuilder,
  scene: Scene,
  parameters: MadParameters,
  { norms, isConditional }: { norms: Node[]; isConditional: boolean },
): Value {
  const disagreement = builder.op('Mul', [
    klDivergence(builder, scene.student, scene.teacher),
    builder.input(ADVERSARIAL_WEIGHT, 'float32', []),
  ]);
  return weightedSum(builder, [
    [-1, disagreement],
    ...(isConditional ? classTerms(builder, scene, parameters) : []),
    ...statisticsGaps(builder, scene, norms).map((gap): Term => [
      parameters.statistics_weight,
      gap,
    ]),
    [BOUND_WEIGHTS.teacher, over(builder, scene.teacher, BOUND)],
    [BOUND_WEIGHTS.raw, over(builder, scene.raw, BOUND)],
  ]);
}

export const divergenceName = (stream: number): Value => `mad~divergence~${stream}`;

/** Eq. 4 and 10, on a batch that holds `size` images of each stream, one stream after the other. */
export function studentLoss(
  builder: GraphBuilder,
  logits: { student: Value; teacher: Value },
  weights: number[],
  { batch_size: size, temperature }: Pick<MadParameters, 'batch_size' | 'temperature'>,
): Value {
  const terms = weights.flatMap((weight, stream): Term[] => {
    const ends = [stream, stream + 1].map((at) => builder.ints([at * size]));
    const [student, teacher] = [logits.student, logits.teacher].map((all) =>
      builder.op('Slice', [all, ...ends, builder.ints([0])]),
    );
    const divergence = klDivergence(builder, student, teacher, temperature);
    return [
      [weight, builder.output(divergenceName(stream), divergence)],
      [weight * BOUND_WEIGHTS.student, over(builder, student, BOUND)],
    ];
  });
  return weightedSum(builder, terms);
}

/** Eq. 5, in place. */
export function follow(averages: Weights, weights: Weights, momentum: number): void {
  for (const [name, kept] of averages) {
    const values = valuesIn(weights, name);
    for (let at = 0; at < kept.length; at++)
      kept[at] = momentum * kept[at] + (1 - momentum) * values[at];
  }
}
