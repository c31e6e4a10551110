// Cuts a graph where a single activation crosses, by its wiring alone.
import type { Feeds, Graph, Node, Value } from './types';
import { descendantsOf, MEASURES, nodesFor, readsOf } from './wiring';

const PRODUCTS = ['Conv', 'Gemm', 'MatMul'];

/** The nodes between two neighbouring cuts. */
export interface Segment {
  input: Value;
  output: Value;
  weights: Value[];
  /** It has a linear layer or a convolution. */
  multiplies: boolean;
  attends: boolean;
  /** Its input takes more than one way through it, as in a residual connection. */
  branches: boolean;
}

/** A stretch of a graph that runs alone. */
export interface Block {
  input: Value;
  output: Value;
  /** What else it reads that depends on the examples, such as masks and positions. */
  sides: Value[];
  /** Its nodes and weights. It has no inputs until `withPorts` gives them their types. */
  piece: Graph;
}

/** The nodes that carry the activations, as opposed to masks, positions and shapes. */
function carriersOf(graph: Graph): { carriers: Node[]; firsts: Value[] } {
  const firsts = graph.inputs.flatMap(({ name, type }) =>
    type.startsWith('float') && !/mask|past/i.test(name) ? name : [],
  );
  const contents = new Set(graph.inputs.map(({ name }) => name));
  const carried = new Set(firsts);
  const carriers = nodesFor(graph, [graph.outputs[0].name]).nodes.filter(
    ({ op, inputs, outputs }) => {
      if (MEASURES.includes(op) || !inputs.some((input) => contents.has(input))) return false;
      const looksUp = op === 'Gather' && graph.weights.has(inputs[0]);
      const carries = looksUp || inputs.some((input) => carried.has(input));
      for (const output of outputs) contents.add(output);
      if (carries) for (const output of outputs) carried.add(output);
      return carries;
    },
  );
  return { carriers, firsts };
}

/** For each weight, and each value that follows from weights alone: those weights. */
function weightSources({ nodes, weights, inputs }: Graph): Map<Value, Value[]> {
  const varying = descendantsOf(
    nodes,
    inputs.map(({ name }) => name),
  );
  const sources = new Map([...weights.keys()].map((name) => [name, [name]]));
  for (const node of nodes) {
    const found = node.inputs.flatMap((input) => sources.get(input) ?? []);
    for (const output of node.outputs)
      if (found.length > 0 && !varying.has(output)) sources.set(output, found);
  }
  return sources;
}

export function segmentsOf(graph: Graph): Segment[] {
  const { carriers, firsts } = carriersOf(graph);
  const sources = weightSources(graph);
  const lastRead = new Map(
    carriers.flatMap((node, at) => readsOf(node).map((value) => [value, at] as const)),
  );
  lastRead.set(graph.outputs[0].name, Infinity);

  const segments: Segment[] = [];
  let live = firsts.filter((value) => lastRead.has(value));
  let [input, start] = [live.at(0) ?? graph.inputs[0]?.name, 0];
  carriers.forEach(({ outputs }, at) => {
    live = [...live, ...outputs].filter((value) => (lastRead.get(value) ?? -1) > at);
    if (live.length !== 1) return;
    const nodes = carriers.slice(start, at + 1);
    const weightsOf = ({ inputs }: Node): Value[] => inputs.flatMap((x) => sources.get(x) ?? []);
    const multiplies = nodes.some((node) => PRODUCTS.includes(node.op) && weightsOf(node).length);
    segments.push({
      input,
      output: live[0],
      weights: nodes.flatMap(weightsOf),
      multiplies,
      attends: multiplies && nodes.some(({ op }) => op === 'Softmax'),
      branches: nodes.filter(({ inputs }) => inputs.includes(input)).length > 1,
    });
    [input, start] = [live[0], at + 1];
  });
  return segments;
}

export function blockBetween(graph: Graph, input: Value, output: Value): Block {
  const varying = descendantsOf(
    graph.nodes,
    graph.inputs.map(({ name }) => name),
  );
  const inside = descendantsOf(graph.nodes, [input]);
  const isSide = (value: Value): boolean => varying.has(value) && !inside.has(value);
  const { nodes, reads } = nodesFor(graph, [output], (value) => value === input || isSide(value));
  const read = <T>(entries: Map<Value, T>): Map<Value, T> =>
    new Map([...entries].filter(([name]) => reads.has(name)));
  return {
    input,
    output,
    sides: [...reads].filter(isSide),
    piece: {
      ...graph,
      nodes,
      inputs: [],
      outputs: [{ name: output, type: 'float32' }],
      weights: read(graph.weights),
      constants: read(graph.constants),
    },
  };
}

/** The block as a graph that takes tensors like these. Without them, it can only be examined. */
export function withPorts({ input, sides, piece }: Block, like: Feeds = {}): Graph {
  const inputs = [input, ...sides].map((name) => ({
    name,
    type: Object.hasOwn(like, name) ? like[name].type : ('float32' as const),
    shape: Object.hasOwn(like, name) ? like[name].shape.map((_, at) => `${name}.${at}`) : undefined,
  }));
  return { ...piece, inputs };
}

/** Where the last layer of a transformer ends: after its MLP, and that MLP's norm if it has one. */
function endOfLayer(segments: Segment[], attention: number): number {
  const mlp = segments.findIndex(({ multiplies }, at) => at > attention && multiplies);
  if (mlp < 0 || !segments[mlp].branches) return attention + 1;
  let norms = segments.slice(attention + 1, mlp).filter(({ weights }) => weights.length).length;
  let end = mlp + 1;
  while (norms > 0 && end < segments.length) if (segments[end++].weights.length > 0) norms--;
  return end;
}

/**
 * In a transformer a block is an attention with its MLP, and what lies before and after those is
 * in none. Elsewhere each layer or residual unit is one, with the norm and activation after it.
 */
export function cutIntoBlocks(graph: Graph, { mlpOnly = false } = {}): Block[] {
  const segments = segmentsOf(graph);
  const placesOf = (test: (segment: Segment) => boolean): number[] =>
    segments.flatMap((segment, at) => (test(segment) ? at : []));
  const between = (start: number, end: number): Block =>
    blockBetween(graph, segments[start].input, segments[end - 1].output);

  const attentions = placesOf(({ attends }) => attends);
  if (attentions.length > 0 && mlpOnly) {
    const mlps = placesOf(
      ({ multiplies, branches, attends }) => multiplies && branches && !attends,
    );
    return mlps.map((start) => between(start, start + 1));
  }
  const starts = attentions.length > 0 ? attentions : placesOf(({ multiplies }) => multiplies);
  return starts.map((start, at) =>
    between(
      start,
      starts[at + 1] ?? (attentions.length > 0 ? endOfLayer(segments, start) : segments.length),
    ),
  );
}
