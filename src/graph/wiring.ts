// Which nodes read and make which values, subgraphs included.
import type { GraphProto, NodeProto } from 'onnx-buf';
import type { Graph, Node, Value } from './types';

function nodesWithin(graphs: (GraphProto | undefined)[]): NodeProto[] {
  return graphs
    .flatMap((graph) => graph?.node ?? [])
    .flatMap((node) => [
      node,
      ...nodesWithin(node.attribute.flatMap(({ g, graphs }) => [g, ...graphs])),
    ]);
}

/** The nodes in the branches or the body of an If, a Loop or a Scan, at any depth. */
export function nestedNodes({ attributes }: Node): NodeProto[] {
  return nodesWithin(
    Object.values(attributes).flatMap((value) =>
      typeof value === 'object' && 'proto' in value ? [value.proto.g, ...value.proto.graphs] : [],
    ),
  );
}

/** A subgraph reads outer values without listing them. Its own names are among these too. */
export function readsOf(node: Node): Value[] {
  return [...node.inputs, ...nestedNodes(node).flatMap(({ input }) => input)].filter(Boolean);
}

/** They read a tensor's shape and none of its values. */
export const MEASURES = ['Shape', 'Size'];
/** They draw from a normal distribution, and read at most a shape. */
export const NOISES = ['RandomNormal', 'RandomNormalLike'];
/** They hand on their first input's values. */
export const CARRIERS = ['Reshape', 'Flatten', 'Cast', 'Identity', 'Dropout'];

/** These values, and all that depend on them. */
export function descendantsOf(nodes: Node[], values: Value[]): Set<Value> {
  const found = new Set(values);
  for (const node of nodes) {
    if (readsOf(node).some((value) => found.has(value)))
      for (const output of node.outputs) found.add(output);
  }
  return found;
}

export class Wiring {
  private readonly producers = new Map<Value, Node>();
  private readonly readers = new Map<Value, Node[]>();

  constructor(private readonly graph: Graph) {
    for (const node of graph.nodes) {
      for (const output of node.outputs) if (output) this.producers.set(output, node);
      for (const input of new Set(readsOf(node))) {
        if (!this.readers.get(input)?.push(node)) this.readers.set(input, [node]);
      }
    }
  }

  producerOf(value: Value): Node | undefined {
    return this.producers.get(value);
  }

  readersOf(value: Value): Node[] {
    return this.readers.get(value) ?? [];
  }

  isOutput(value: Value): boolean {
    return this.graph.outputs.some(({ name }) => name === value);
  }

  /** The one node that reads a value which goes nowhere else. */
  onlyReaderOf(value: Value): Node | undefined {
    const readers = this.readersOf(value);
    return readers.length === 1 && !this.isOutput(value) ? readers[0] : undefined;
  }
}

/** The nodes that these values depend on, in order, going no further back than the known ones. */
export function nodesFor(
  { nodes }: Graph,
  values: Value[],
  isKnown: (value: Value) => boolean = () => false,
): { nodes: Node[]; reads: Set<Value> } {
  const reads = new Set(values);
  const needed = nodes.toReversed().filter((node) => {
    if (!node.outputs.some((output) => reads.has(output) && !isKnown(output))) return false;
    for (const input of readsOf(node)) reads.add(input);
    return true;
  });
  return { nodes: needed.reverse(), reads };
}

/** Drops the nodes, weights and constants that no output depends on. Inputs stay. */
export function withoutUnused(graph: Graph): Graph {
  const { nodes, reads } = nodesFor(
    graph,
    graph.outputs.map(({ name }) => name),
  );
  const used = <T>(entries: Map<Value, T>): Map<Value, T> =>
    new Map([...entries].filter(([name]) => reads.has(name)));
  return { ...graph, nodes, weights: used(graph.weights), constants: used(graph.constants) };
}
