// Runs a graph over examples a piece at a time, so that a method can change what lies ahead.
import type { Context } from '../compute/context';
import { pause } from '../compute/pause';
import { Session } from './session';
import type { Feeds, Graph, Node, Value, Weights } from './types';
import { descendantsOf, nodesFor, readsOf } from './wiring';

/** Gives a piece of the graph its weights, and may rewrite it as long as its outputs stay. */
export type Realize = (piece: Graph) => Realized | Promise<Realized>;
type Realized = { graph: Graph; weights: Weights };

/** Gets the float32 values that were asked for, batch after batch. */
export type Visit = (values: Feeds, batch: number) => void | Promise<void>;

/** Holds, for every batch, only the values that nodes yet to run will read. */
export class Stepper {
  private held: Feeds[];
  private readonly done = new Set<Node>();
  private readonly kept = new Set<Value>();
  /** What follows from weights alone is computed again where it is needed, not held per batch. */
  private readonly varying: Set<Value>;

  constructor(
    private readonly graph: Graph,
    batches: Feeds[],
    private readonly realize: Realize,
    private readonly context: Context,
  ) {
    this.held = [...batches];
    this.varying = descendantsOf(
      graph.nodes,
      graph.inputs.map(({ name }) => name),
    );
  }

  /** Holds on to these values once they are computed, although no node ahead may read them. */
  keep(values: Value[]): void {
    for (const value of values) this.kept.add(value);
  }

  /** Computes values from where the stepper stands, and stays there. */
  peek(values: Value[], visit: Visit): Promise<void> {
    return this.run(this.pieceFor(values), values, visit);
  }

  /** Computes values and moves on to them. What ran on the way is not run again. */
  async advance(values: Value[], visit?: Visit): Promise<void> {
    const piece = this.pieceFor(values);
    for (const node of piece.nodes)
      if (node.outputs.some((output) => this.varying.has(output))) this.done.add(node);
    const ahead = new Set(this.graph.nodes.filter((node) => !this.done.has(node)).flatMap(readsOf));
    const isLive = (value: Value): boolean =>
      this.varying.has(value) &&
      (ahead.has(value) || this.kept.has(value) || values.includes(value));
    const live = [
      ...Object.keys(this.held[0] ?? {}),
      ...piece.nodes.flatMap(({ outputs }) => outputs),
    ].filter(isLive);
    await this.run(piece, [...new Set([...live, ...values])], (found, batch) => {
      this.held[batch] = Object.fromEntries(live.map((value) => [value, found[value]]));
      return visit?.(found, batch);
    });
  }

  private pieceFor(values: Value[]): Graph {
    const held = this.held[0] ?? {};
    const { nodes, reads } = nodesFor(this.graph, values, (value) => Object.hasOwn(held, value));
    const behind = nodes.find((node) => this.done.has(node));
    if (behind) throw new Error(`The stepper is past "${behind.outputs[0]}".`);
    return {
      ...this.graph,
      nodes,
      inputs: Object.entries(held).flatMap(([name, { type, shape }]) =>
        reads.has(name) || this.kept.has(name)
          ? { name, type, shape: shape.map((_, axis) => `${name}.${axis}`) }
          : [],
      ),
      weights: new Map([...this.graph.weights].filter(([name]) => reads.has(name))),
    };
  }

  private async run(piece: Graph, values: Value[], visit: Visit): Promise<void> {
    const missing = values.filter((value) => !Object.hasOwn(this.held[0] ?? {}, value));
    const { graph, weights } = await this.realize({
      ...piece,
      outputs: missing.map((name) => ({ name, type: 'inferred' })),
    });
    const session =
      missing.length > 0
        ? await Session.ofGraph(graph, weights, this.context.pool.size)
        : undefined;
    try {
      for (const [batch, held] of this.held.entries()) {
        await pause(this.context);
        await visit({ ...held, ...(await session?.run(held)) }, batch);
      }
    } finally {
      await session?.release();
    }
  }
}
