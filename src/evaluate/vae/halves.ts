// A VAE's encoder and decoder, as nodes that a graph can use as often as it needs.
import type { Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { floatTensor, GraphBuilder } from '../../graph/builder';
import { addCopy, type Renaming } from '../../graph/copies';
import { blaming, Session } from '../../graph/session';
import type { Graph, Value, Weights } from '../../graph/types';
import { nodesFor } from '../../graph/wiring';
import { InputError } from '../../protocol/errors';
import { formatInteger, formatShape } from '../../protocol/format';
import type { Anatomy } from './anatomy';

/** With the shapes of one example and of one z. */
export interface Vae extends Anatomy {
  exampleShape: number[];
  latentShape: number[];
}

/** What its halves are added to: the input, the weights and the constants, but no node. */
export function groundOf({ graph }: Anatomy): Graph {
  return { ...graph, nodes: [], outputs: [] };
}

/** Adds the nodes that compute `wanted`, with other values in the place of some. */
function addPiece(
  builder: GraphBuilder,
  { graph }: Anatomy,
  wanted: Value[],
  given: Map<Value, Value>,
): Renaming {
  const { nodes } = nodesFor(graph, wanted, (value) => given.has(value));
  const isStored = (value: Value): boolean =>
    graph.weights.has(value) || graph.constants.has(value);
  return addCopy(
    builder,
    { ...graph, nodes },
    `piece${builder.graph.nodes.length}~`,
    (value) => given.get(value) ?? (isStored(value) ? value : undefined),
  );
}

export function reshaped(builder: GraphBuilder, value: Value, shape: number[]): Value {
  return builder.op('Reshape', [value, builder.ints(shape)]);
}

/** The mean and the deviation of q(z | x), each [examples, 1, d]. */
export function encode(
  builder: GraphBuilder,
  vae: Vae,
  examples: Value,
): Record<'mean' | 'deviation', Value> {
  const input = reshaped(builder, examples, [-1, ...vae.exampleShape]);
  const copy = addPiece(builder, vae, [vae.mean, vae.deviation], new Map([[vae.observed, input]]));
  // One deviation may serve all of z.
  const each = builder.op('Expand', [copy(vae.deviation), builder.op('Shape', [copy(vae.mean)])]);
  const shape = [-1, 1, elementCount(vae.latentShape)];
  return {
    mean: reshaped(builder, copy(vae.mean), shape),
    deviation: reshaped(builder, each, shape),
  };
}

/** From latents [examples, draws, d] to the decoder's output [examples, draws, D]. */
export function decode(builder: GraphBuilder, vae: Vae, latents: Value): Value {
  const shapeOf = (value: Value, axes: number, rest: number[]): Value =>
    builder.op('Concat', [builder.op('Shape', [value], { end: axes }), builder.ints(rest)], {
      axis: 0,
    });
  const rows = reshaped(builder, latents, [-1, ...vae.latentShape]);
  // A decoder may take its batch size from the input, which then needs a row for each draw.
  const blanks = builder.op('ConstantOfShape', [shapeOf(rows, 1, vae.exampleShape)]);
  const given = new Map([
    [vae.latent, rows],
    [vae.observed, blanks],
  ]);
  const decoded = addPiece(builder, vae, [vae.decoded], given)(vae.decoded);
  return builder.op('Reshape', [decoded, shapeOf(latents, 2, [elementCount(vae.exampleShape)])]);
}

/** The mean of p(x | z), from the decoder's output. */
export function expectation(builder: GraphBuilder, { sigma }: Vae, decoded: Value): Value {
  return sigma === undefined ? builder.op('Sigmoid', [decoded]) : decoded;
}

/** No usual size, so that the batch's axis is not taken for another. */
const TRIAL_ROWS = 7;

/** Runs it once, to learn the shape of z and to see that it gives back what it takes. */
export async function withShapes(
  anatomy: Anatomy,
  weights: Weights,
  exampleShape: number[],
  context: Context,
): Promise<Vae> {
  const { path, observed, latent } = anatomy;
  const builder = new GraphBuilder(groundOf(anatomy));
  const mean = addPiece(builder, anatomy, [anatomy.mean], new Map())(anatomy.mean);
  const decoder = addPiece(builder, anatomy, [anatomy.decoded], new Map([[latent, mean]]));
  const names = [mean, decoder(anatomy.decoded)].map((x, at) => builder.output(`trial~${at}`, x));
  const size = elementCount(exampleShape);
  const blanks = floatTensor(new Float32Array(TRIAL_ROWS * size), [TRIAL_ROWS, ...exampleShape]);
  const found = await blaming(path, async () =>
    (await Session.ofGraph(builder.graph, weights, context.pool.size)).use((session) =>
      session.run({ [observed]: blanks }),
    ),
  );
  const [means, decoded] = names.map((name) => found[name]);
  if (means.shape[0] === TRIAL_ROWS && decoded.data.length === blanks.data.length)
    return { ...anatomy, exampleShape, latentShape: means.shape.slice(1) };
  throw new InputError(
    path,
    `For ${TRIAL_ROWS} examples of ${formatInteger(size)} numbers, mu is ${formatShape(means.shape)} and the decoder gives ${formatShape(decoded.shape)}.`,
    'Name a row for each example with vae_mu, and a logit for each of its numbers with vae_logits.',
  );
}
