// Puts a draft's activation quantizers and corrections into a graph, for a trial run or for a file.
import { floatTensor, GraphBuilder } from '../../../graph/builder';
import type { Graph, Node, Value } from '../../../graph/types';
import type { ActivationGrid, Correction, InputQuantizer } from './types';

export interface Additions {
  /** By the output of the node whose input they round. */
  inputs: Map<Value, InputQuantizer>;
  /** Values that are rounded for these readers, each known by its output. */
  shared: Map<Value, { grid: ActivationGrid; readers: Set<Value> }>;
  /** Outputs of the graph that are rounded. */
  outputs: Map<Value, ActivationGrid>;
  corrections: Correction[];
}

export interface Emitters {
  round(builder: GraphBuilder, value: Value, grid: ActivationGrid): Value;
  /** Adds the node, or whatever stands in for it and makes the same outputs. */
  node?(builder: GraphBuilder, node: Node, original: Node): void;
}

/** Rounds in float arithmetic, which the runtime cannot mistake for a layer to quantize by itself. */
export function simulateRounding(
  builder: GraphBuilder,
  value: Value,
  { scale, low, high }: ActivationGrid,
): Value {
  const codes = builder.op('Round', [builder.op('Div', [value, builder.float(scale)])]);
  const within = builder.op('Min', [
    builder.op('Max', [codes, builder.float(low)]),
    builder.float(high),
  ]);
  return builder.op('Mul', [within, builder.float(scale)]);
}

/** The constant that holds the input factors of the layer with these weights. */
export function factorsName(weight: Value): Value {
  return `${weight}_input_factors`;
}

function roundPerExample(
  builder: GraphBuilder,
  value: Value,
  grid: ActivationGrid,
  round: Emitters['round'],
): Value {
  const rows = builder.op('Flatten', [value]);
  const sizes = builder.op('Abs', [rows]);
  const largest =
    builder.graph.opset < 18
      ? builder.op('ReduceMax', [sizes], { axes: [1] })
      : builder.op('ReduceMax', [sizes, builder.ints([1])]);
  const steps = builder.op('Max', [
    builder.op('Div', [largest, builder.float(grid.high)]),
    builder.float(2 ** -126),
  ]);
  const codes = round(builder, builder.op('Div', [rows, steps]), grid);
  return builder.op('Reshape', [builder.op('Mul', [codes, steps]), builder.op('Shape', [value])]);
}

function roundInput(
  builder: GraphBuilder,
  node: Node,
  quantizer: InputQuantizer,
  rank: number,
  { round }: Emitters,
): Value {
  const { factors, negative } = quantizer;
  let [value] = node.inputs;
  if (quantizer.perExample) return roundPerExample(builder, value, quantizer, round);
  if (factors) {
    const name = factorsName(node.inputs[1]);
    builder.graph.constants.set(
      name,
      floatTensor(factors, [factors.length, ...Array<number>(rank - 2).fill(1)]),
    );
    value = builder.op('Mul', [value, name]);
  }
  if (!negative) return round(builder, value, quantizer);
  const side = (op: string, grid: ActivationGrid): Value =>
    round(builder, builder.op(op, [value, builder.float(0)]), grid);
  return builder.op('Add', [side('Min', negative), side('Max', quantizer)]);
}

function correct(
  builder: GraphBuilder,
  uncorrected: Value,
  { input, output, down, up, bias }: Correction,
): void {
  const rank = up.length / bias.length;
  const narrow = builder.op('MatMul', [
    input,
    builder.constant(floatTensor(down, [down.length / rank, rank])),
  ]);
  const wide = builder.op('MatMul', [
    narrow,
    builder.constant(floatTensor(up, [rank, bias.length])),
  ]);
  const change = builder.op('Add', [wide, builder.constant(floatTensor(bias))]);
  builder.graph.nodes.push({
    op: 'Add',
    inputs: [uncorrected, change],
    outputs: [output],
    attributes: {},
  });
}

export function rewrite(
  graph: Graph,
  { inputs, shared, outputs, corrections }: Additions,
  emitters: Emitters,
): Graph {
  const builder = new GraphBuilder(graph);
  builder.graph.nodes.length = 0;
  // Layers that round one input alike share the nodes that do it.
  const made = new Map<string, Value>();
  const round: Emitters['round'] = (_, value, grid) => {
    const key = JSON.stringify([value, grid.scale, grid.low, grid.high]);
    const rounded = made.get(key) ?? emitters.round(builder, value, grid);
    made.set(key, rounded);
    return rounded;
  };
  for (const original of graph.nodes) {
    const [output] = original.outputs;
    const node = { ...original, outputs: [...original.outputs] };
    node.inputs = original.inputs.map((input) => {
      const rounded = shared.get(input);
      return rounded?.readers.has(output) ? round(builder, input, rounded.grid) : input;
    });
    const quantizer = inputs.get(output);
    if (quantizer)
      node.inputs[0] = roundInput(
        builder,
        original,
        quantizer,
        graph.weights.get(original.inputs[1])?.length ?? 2,
        { round },
      );
    const correction = corrections.find((candidate) => candidate.output === output);
    const last = outputs.get(output);
    if (correction ?? last)
      node.outputs[0] = `${output}~${correction ? 'uncorrected' : 'unrounded'}`;
    if (emitters.node) emitters.node(builder, node, original);
    else builder.graph.nodes.push(node);
    if (correction) correct(builder, node.outputs[0], correction);
    else if (last) {
      const rounded = round(builder, node.outputs[0], last);
      builder.graph.nodes.push({
        op: 'Identity',
        inputs: [rounded],
        outputs: [output],
        attributes: {},
      });
    }
  }
  return builder.graph;
}
