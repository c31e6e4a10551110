// Rewrites an old graph at a newer opset: raising the number alone would change what it computes.
import { intOf, textOf } from './attributes';
import { GraphBuilder } from './builder';
import { ELEMENT_TYPES } from './elementTypes';
import type { Attribute, Graph, Node, Value } from './types';
import { nestedNodes } from './wiring';

/** The first with NumPy's broadcasting. */
const OLDEST = 7;
const NEWEST_TARGET = 21;

type Conversion = (node: Node, builder: GraphBuilder) => void;

function constantOf(value: Attribute, builder: GraphBuilder): Value {
  if (typeof value === 'number' || Array.isArray(value)) return builder.ints([value].flat());
  if (typeof value === 'object' && 'float' in value) return builder.float(value.float);
  // Integers too large for a JavaScript number, such as the end of an open slice.
  const data = BigInt64Array.from(
    typeof value === 'object' && 'proto' in value ? value.proto.ints : [],
  );
  return builder.constant({ type: 'int64', shape: [data.length], data });
}

/** Turns these attributes into the inputs after the first. */
function toInputs(...names: string[]): Conversion {
  return ({ inputs, attributes }, builder) =>
    names.forEach((name, index) => {
      if (!(name in attributes)) return;
      while (inputs.length <= index) inputs.push('');
      inputs[index + 1] = constantOf(attributes[name], builder);
      delete attributes[name];
    });
}

function dropping(name: string): Conversion {
  return (node) => void delete node.attributes[name];
}

/** These used to work on all the axes from `axis` on as if they were one. */
const overFlattened: Conversion = (node, builder) => {
  const axis = intOf(node, 'axis') ?? 1;
  if (axis === -1) return;
  const rows = builder.op(node.op, [builder.op('Flatten', node.inputs, { axis })], { axis: -1 });
  Object.assign(node, {
    op: 'Reshape',
    inputs: [rows, builder.op('Shape', node.inputs)],
    attributes: {},
  });
};

const countOutputs: Conversion = ({ inputs, outputs, attributes }) => {
  if (!inputs[1]) attributes.num_outputs = outputs.length;
};

const keepHalfPixels: Conversion = (node) => {
  node.attributes.coordinate_transformation_mode =
    textOf(node, 'coordinate_transformation_mode') ?? 'output_half_pixel';
};

const REDUCTIONS = 'L1 L2 LogSum LogSumExp Max Mean Min Prod SumSquare'.split(' ');

type Change = [op: string, opset: number, convert?: Conversion];

/** Operators whose meaning or form changed at an opset, oldest first. Some we cannot convert. */
const CHANGES: Change[] = [
  ['BatchNormalization', 9, dropping('spatial')],
  ['Scan', 9],
  ['Slice', 10, toInputs('starts', 'ends', 'axes')],
  ['TopK', 10, toInputs('k')],
  ['Upsample', 10],
  ['Clip', 11, toInputs('min', 'max')],
  ['Pad', 11, toInputs('pads', 'value')],
  ['Resize', 11],
  ['Scatter', 11],
  ['Dropout', 12, dropping('ratio')],
  ['Squeeze', 13, toInputs('axes')],
  ['Unsqueeze', 13, toInputs('axes')],
  ['Split', 13, toInputs('split')],
  ['ReduceSum', 13, toInputs('axes')],
  ...['Softmax', 'LogSoftmax', 'Hardmax'].map((op): Change => [op, 13, overFlattened]),
  ['RoiAlign', 16, keepHalfPixels],
  ['Split', 18, countOutputs],
  ...REDUCTIONS.map((kind): Change => [`Reduce${kind}`, 18, toInputs('axes')]),
  ['DFT', 20],
  ['GridSample', 20],
  ['GroupNormalization', 21],
];

function changesOf(op: string, from: number, to: number): Change[] {
  return CHANGES.filter(([changed, opset]) => changed === op && from < opset && opset <= to);
}

/** What keeps a graph from being raised to an opset, if anything does. */
export function upgradeObstacle(graph: Graph, target: number): string | undefined {
  const { opset, functions, nodes, inputs } = graph;
  if (opset >= target) return undefined;
  if (target > NEWEST_TARGET) throw new Error(`The changes of opset ${target} are not known.`);
  if (opset < OLDEST) return `old broadcasting`;
  if (functions.length > 0) return `function ${functions[0].name}`;
  const { float16, float64 } = ELEMENT_TYPES;
  const isAllFloat32 =
    !inputs.some(({ type }) => type === 'float16' || type === 'float64') &&
    !nodes.some(
      (node) => node.op === 'Cast' && [float16.code, float64.code].includes(intOf(node, 'to') ?? 0),
    );
  for (const node of nodes) {
    // Their bounds become inputs, which need the type of a value that we do not know.
    const needsType = opset < 11 && !isAllFloat32 && ['Clip', 'Pad'].includes(node.op);
    const isOdd =
      needsType ||
      intOf(node, 'spatial') === 0 ||
      textOf(node, 'coordinate_transformation_mode') === 'tf_half_pixel_for_nn';
    if (
      !node.domain &&
      (isOdd || changesOf(node.op, opset, target).some(([, , convert]) => !convert))
    )
      return node.op;
    const nested = nestedNodes(node).find(
      ({ opType }) => changesOf(opType, opset, target).length > 0,
    );
    if (nested) return `${nested.opType} inside ${node.op}`;
  }
  return undefined;
}

/** The same function at `target` or later, with every value under its old name. */
export function upgradeOpset(graph: Graph, target: number): Graph {
  if (graph.opset >= target) return graph;
  const obstacle = upgradeObstacle(graph, target);
  if (obstacle) throw new Error(`A graph with ${obstacle} cannot be raised to opset ${target}.`);
  const builder = new GraphBuilder({ ...graph, opset: target });
  builder.graph.nodes.length = 0;
  for (const old of graph.nodes) {
    const node = { ...old, inputs: [...old.inputs], attributes: { ...old.attributes } };
    for (const [, , convert] of node.domain ? [] : changesOf(old.op, graph.opset, target))
      convert?.(node, builder);
    builder.graph.nodes.push(node);
  }
  return builder.graph;
}
