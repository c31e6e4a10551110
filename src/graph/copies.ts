// A graph under other names, and several copies of one in a single graph.
import { GraphBuilder } from './builder';
import { bytesOf } from './elementTypes';
import type { Graph, Node, Value, Weights } from './types';

export type Renaming = (value: Value) => Value;

function renamedNode({ inputs, outputs, ...node }: Node, rename: Renaming): Node {
  const renameAll = (values: Value[]): Value[] => values.map((value) => value && rename(value));
  return { ...node, name: undefined, inputs: renameAll(inputs), outputs: renameAll(outputs) };
}

/** For a graph without subgraphs, whose reads of outer values would not follow. */
export function withWeightsRenamed(graph: Graph, rename: Renaming): Graph {
  const follow = (value: Value): Value => (graph.weights.has(value) ? rename(value) : value);
  return {
    ...graph,
    nodes: graph.nodes.map((node) => renamedNode(node, follow)),
    weights: new Map([...graph.weights].map(([name, shape]) => [rename(name), shape])),
  };
}

/**
 * Adds the nodes and weights of `graph` with `prefix` before their names, and says what each value
 * is then called. The copy reads the same inputs, and whatever `shared` gives in place of a value.
 * `reading` may put nodes of its own before a node's first input.
 */
export function addCopy(
  builder: GraphBuilder,
  graph: Graph,
  prefix: string,
  shared: (value: Value) => Value | undefined = () => undefined,
  reading?: (input: Value, original: Node) => Value,
): Renaming {
  const inputs = new Set(graph.inputs.map(({ name }) => name));
  const rename: Renaming = (value) => shared(value) ?? (inputs.has(value) ? value : prefix + value);
  const { nodes, weights, constants } = graph;

  for (const [name, shape] of weights) if (!shared(name)) builder.weight(rename(name), shape);
  for (const [name, tensor] of constants) builder.graph.constants.set(rename(name), tensor);
  for (const original of nodes) {
    const node = renamedNode(original, rename);
    if (reading && node.inputs.length > 0) node.inputs[0] = reading(node.inputs[0], original);
    builder.graph.nodes.push(node);
  }
  return rename;
}

/** The graph as it stands, whatever is added to the builder later. */
export function snapshotOf({ graph }: GraphBuilder): Graph {
  return new GraphBuilder(graph).graph;
}

/** Those of a copy: `graph` as it stands, apart from the weights that are `moved`. */
export function sharingAllBut(
  { weights }: Graph,
  moved: Iterable<Value>,
): (value: Value) => Value | undefined {
  const own = new Set(moved);
  return (value) => (weights.has(value) && !own.has(value) ? value : undefined);
}

export const [AHEAD, BEHIND] = ['ahead~', 'behind~'];

/** The share of a change at which its effect is measured, on either side of the origin. */
const NUDGE = 0.01;

/** What the two copies of a central difference need: the origin moved by ± a little of the change. */
export function nudged(origin: Weights, changes: Weights): Weights {
  const weights: Weights = new Map();
  for (const [name, change] of changes) {
    const values = origin.get(name) ?? new Float32Array(change.length);
    const [ahead, behind] = [new Float32Array(change.length), new Float32Array(change.length)];
    for (let at = 0; at < change.length; at++) {
      ahead[at] = values[at] + NUDGE * change[at];
      behind[at] = values[at] - NUDGE * change[at];
    }
    weights.set(AHEAD + name, ahead).set(BEHIND + name, behind);
  }
  return weights;
}

export const TANGENT = 'linearised~tangent';
export const LINEARISED = 'linearised~output';

/**
 * The graph's first output to first order in a change of the weights `moved`, which `nudged`
 * supplies. `TANGENT` is the Jacobian times the change, and `LINEARISED` the output plus that.
 */
export function linearised(graph: Graph, moved: Value[], wanted: Value): Graph {
  const builder = new GraphBuilder({ ...graph, outputs: [] });
  const [{ name: output }] = graph.outputs;
  const sides = [AHEAD, BEHIND].map((prefix) =>
    addCopy(builder, graph, prefix, sharingAllBut(graph, moved))(output),
  );
  const tangent = builder.op('Div', [builder.op('Sub', sides), builder.float(2 * NUDGE)]);
  builder.output(wanted, wanted === TANGENT ? tangent : builder.op('Add', [output, tangent]));
  return builder.graph;
}

/** Copies that compute the same from the same values become one. Outputs keep their names. */
export function withoutRepeats(graph: Graph): Graph {
  const [firsts, replaced] = [new Map<string, Value[]>(), new Map<Value, Value>()];
  const isNew = (key: unknown, values: Value[]): boolean => {
    const text = JSON.stringify(key, (_, x: unknown) => (typeof x === 'bigint' ? String(x) : x));
    const earlier = firsts.get(text);
    if (!earlier) firsts.set(text, values);
    earlier?.forEach((value, at) => replaced.set(values[at], value));
    return !earlier;
  };
  for (const [name, { type, shape, data }] of graph.constants)
    isNew([type, shape, Buffer.from(bytesOf({ data })).toString('base64')], [name]);
  const outputs = new Set(graph.outputs.map(({ name }) => name));
  const nodes = graph.nodes.flatMap((given) => {
    const node = { ...given, inputs: given.inputs.map((input) => replaced.get(input) ?? input) };
    const key = { ...node, outputs: node.outputs.length };
    return outputs.has(node.outputs[0]) || isNew(key, node.outputs) ? node : [];
  });
  return { ...graph, nodes };
}
