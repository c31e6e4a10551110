// A CNN as the source of its own images: what they look like, and how far they are from its statistics.
import type { Context } from '../../../../compute/context';
import { elementCount } from '../../../../compute/dtypes';
import { fixedSize } from '../../../../data/tensors';
import { differentiable } from '../../../../graph/autodiff';
import { floatTensor, type GraphBuilder } from '../../../../graph/builder';
import { addCopy } from '../../../../graph/copies';
import type { Graph, Node, Value, Weights } from '../../../../graph/types';
import { loadWeights } from '../../../../graph/weights';
import { InputError } from '../../../../protocol/errors';
import {
  channelMoments,
  deviationOf,
  statisticsLoss,
  type Moments,
} from '../../../../train/batchNorm';
import { average, meanSquaredError } from '../../../../train/losses';
import { imageOf, normsOf, pixelsOf, type Pixels } from '../../../training/images';
import { Profile } from '../../../training/profile';
import type { Assignment } from '../course';
import { whyNoImages } from './applicable';
import { Swings } from './swing';

export interface Subject extends Pixels {
  path: string;
  /** With its BatchNorms. */
  graph: Graph;
  input: Value;
  norms: Node[];
  /** Channels, height and width. */
  image: number[];
  profile: Profile;
  /** Named as `addStatistics` declares them. */
  weights(): Weights;
}

const PREFIX = 'subject~';

/** Refuses a model that images cannot be made for, in batches of these sizes. */
export async function subjectOf(
  assignment: Assignment,
  batchSizes: number[],
  side: number | undefined,
  context: Context,
): Promise<Subject> {
  const { model, path } = assignment;
  const obstacle = whyNoImages(model);
  if (obstacle || !model.unfolded)
    throw new InputError(
      path,
      `No images can be made for it, since ${obstacle}.`,
      'Use the original safetensors or an export with its BatchNorms, or a method that takes data.',
    );
  const graph = differentiable(model.unfolded, path);
  const [port] = graph.inputs;
  const fixed = fixedSize(port, 0);
  if (fixed !== undefined && batchSizes.some((size) => size !== fixed))
    throw new InputError(
      path,
      `It takes batches of exactly ${fixed}, and statistics need many images at once.`,
      'Export it with a batch size that varies.',
    );
  const image = imageOf(assignment, side);
  const shape = [fixed ?? 1, ...image];
  const blank = { [port.name]: floatTensor(new Float32Array(elementCount(shape)), shape) };
  return {
    path,
    graph,
    input: port.name,
    norms: normsOf(graph),
    image,
    ...pixelsOf(assignment, image[0]),
    profile: await Profile.of(assignment, blank, context, [assignment.graph.outputs[0].name]),
    weights: () =>
      new Map([...loadWeights(graph, model.checkpoint)].map(([name, x]) => [PREFIX + name, x])),
  };
}

export interface Statistics {
  loss: Value;
  logits: Value;
  /** At the input of each BatchNorm. */
  reached: Moments[];
  wanted: Moments[];
  /** Gives the feeds of each step. */
  swings: Swings;
}

/** Pulls each image's channels toward mean 0 and deviation 1. */
function standardLoss(builder: GraphBuilder, images: Value): Value {
  const planes = builder.op('Reshape', [images, builder.ints([0, 0, -1])]);
  const over = (x: Value): Value => builder.op('ReduceMean', [x, builder.ints([2])]);
  const mean = over(planes);
  const centred = builder.op('Sub', [planes, mean]);
  const deviation = deviationOf(builder, over(builder.op('Mul', [centred, centred])));
  return builder.op('Add', [
    average(builder, builder.op('Mul', [mean, mean])),
    meanSquaredError(builder, deviation, builder.float(1)),
  ]);
}

/** Runs the model on `images`, and compares what each BatchNorm sees with what it has stored. */
export function addStatistics(
  builder: GraphBuilder,
  { graph, input, norms, profile, isStandardised }: Subject,
  images: Value,
  swing: boolean,
): Statistics {
  const swings = new Swings();
  const rename = addCopy(
    builder,
    graph,
    PREFIX,
    (value) => (value === input ? images : undefined),
    (x, node) => (swing ? swings.before(builder, node, x, profile.shapeOf(node.inputs[0])) : x),
  );
  const reached = norms.map(({ inputs }) => channelMoments(builder, rename(inputs[0])));
  const wanted = norms.map(({ inputs }) => ({
    mean: rename(inputs[3]),
    variance: rename(inputs[4]),
  }));
  const terms = norms.map((_, at) => statisticsLoss(builder, reached[at], wanted[at]));
  if (isStandardised) terms.push(standardLoss(builder, images));
  return {
    loss: builder.op('Sum', terms),
    logits: rename(graph.outputs[0].name),
    reached,
    wanted,
    swings,
  };
}
