// A loss and its gradients, ready to be run on batch after batch.
import type { Context } from '../compute/context';
import { differentiate, type Objective } from '../graph/autodiff';
import { floatTensor } from '../graph/builder';
import { Session } from '../graph/session';
import type { Feeds, Graph, Value, Weights } from '../graph/types';
import { InputError } from '../protocol/errors';

export interface Differentiation {
  /** The model's, for messages. */
  path: string;
  graph: Graph;
  /** Adds a scalar loss, the inputs that it needs, and any outputs that are wanted beside it. */
  objective: Objective;
  /** What the gradients are taken with respect to. */
  sources: Value[];
}

export interface Slope {
  loss: number;
  /** None for a source that the loss does not depend on. */
  gradients: Weights;
  /** The outputs that the objective added. */
  outputs: Feeds;
}

export interface Slopes {
  /** `moving` are the weights that were not bound. */
  at(feeds: Feeds, moving?: Weights): Promise<Slope>;
}

const LOSS = 'slope~loss';
const gradientName = (source: Value): Value => `slope~gradient~${source}`;

/** Refuses a graph without the rules for it, and reads no weight. */
export function gradientGraph({ path, graph, objective, sources }: Differentiation): {
  graph: Graph;
  sources: Value[];
} {
  const { builder, loss, gradients } = differentiate(graph, objective, sources, path);
  if (gradients.size === 0)
    throw new InputError(
      path,
      'The loss depends on none of the weights to be trained.',
      'Choose other weights.',
    );
  builder.output(LOSS, loss);
  for (const [source, gradient] of gradients) builder.output(gradientName(source), gradient);
  return { graph: builder.graph, sources: [...gradients.keys()] };
}

export function weightFeeds({ weights: shapes }: Graph, weights: Weights): Feeds {
  return Object.fromEntries(
    [...weights].map(([name, values]) => [name, floatTensor(values, shapes.get(name))]),
  );
}

/** The weights in `bound` stay as they are, so that the runtime packs them once. */
export async function withSlopes<T>(
  differentiation: Differentiation,
  bound: Weights,
  context: Context,
  work: (slopes: Slopes) => Promise<T>,
): Promise<T> {
  const { graph, sources } = gradientGraph(differentiation);
  const session = await Session.ofGraph(graph, bound, context.pool.size);
  async function at(feeds: Feeds, moving: Weights = new Map()): Promise<Slope> {
    const outputs = await session.run({ ...feeds, ...weightFeeds(graph, moving) });
    const gradients = new Map(
      sources.map((source) => [source, outputs[gradientName(source)].data as Float32Array]),
    );
    return { loss: Number(outputs[LOSS].data[0]), gradients, outputs };
  }
  return session.use(() => work({ at }));
}
