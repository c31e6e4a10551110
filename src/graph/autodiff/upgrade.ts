// Rewrites an old graph at a newer opset, so that each rule meets and emits one form of an operator.
import { InputError } from '../../protocol/errors';
import { GraphBuilder } from '../builder';
import type { Graph, Node } from '../types';
import { intOf, intsOf, textOf } from './attributes';

const OLDEST = 11;
/** The first with scatters that add, axes for Pad, and axes as an input of every reduction. */
const TARGET = 18;

const REDUCTIONS = 'L1 L2 LogSum LogSumExp Max Mean Min Prod SumSquare'.split(' ');

/** The attribute that became an operator's second input, and the opset at which it did. */
const MOVED = new Map<string, [attribute: string, opset: number]>([
  ['Squeeze', ['axes', 13]],
  ['Unsqueeze', ['axes', 13]],
  ['Split', ['split', 13]],
  ['ReduceSum', ['axes', 13]],
  ...REDUCTIONS.map((kind): [string, [string, number]] => [`Reduce${kind}`, ['axes', 18]]),
]);

function upgradeNode(builder: GraphBuilder, old: Node, opset: number): Node {
  const node = { ...old, inputs: [...old.inputs], attributes: { ...old.attributes } };
  const { op, inputs, outputs, attributes } = node;
  const [moved, movedAt] = MOVED.get(op) ?? ['', 0];
  const list = opset < movedAt ? intsOf(node, moved) : undefined;
  if (list) {
    inputs[1] = builder.ints(list);
    delete attributes[moved];
  }
  if (op === 'Split' && !inputs[1]) attributes.num_outputs = outputs.length;
  if (op === 'Dropout') delete attributes.ratio;
  if (op === 'RoiAlign' && opset < 16) {
    attributes.coordinate_transformation_mode =
      textOf(node, 'coordinate_transformation_mode') ?? 'output_half_pixel';
  }
  const axis = intOf(node, 'axis') ?? 1;
  if (opset < 13 && ['Softmax', 'LogSoftmax', 'Hardmax'].includes(op) && axis !== -1) {
    // These used to work on all the axes from `axis` on as if they were one.
    const rows = builder.op(op, [builder.op('Flatten', inputs, { axis })], { axis: -1 });
    return { op: 'Reshape', inputs: [rows, builder.op('Shape', inputs)], outputs, attributes: {} };
  }
  return node;
}

/** The same function at opset 18 or later, with every value under its old name. */
export function upgradeOpset(graph: Graph, path: string): Graph {
  const { opset } = graph;
  if (opset >= TARGET) return graph;
  const advice = `Export the model with opset ${TARGET} or later.`;
  if (opset < OLDEST) {
    throw new InputError(
      path,
      `It has opset ${opset}, and gradients need ${OLDEST} or later.`,
      advice,
    );
  }
  const nested =
    graph.functions[0]?.name ??
    graph.nodes.find(({ op }) => ['If', 'Loop', 'Scan'].includes(op))?.op;
  if (nested) {
    throw new InputError(
      path,
      `Gradients are not available for a graph with ${nested} at opset ${opset}.`,
      advice,
    );
  }
  const builder = new GraphBuilder({ ...graph, opset: TARGET });
  builder.graph.nodes.length = 0;
  for (const node of graph.nodes) {
    const upgraded = node.domain ? node : upgradeNode(builder, node, opset);
    builder.graph.nodes.push(upgraded);
  }
  return builder.graph;
}
