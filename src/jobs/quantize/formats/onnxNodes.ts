// The nodes that turn codes back into values, or that compute with them as they are.
import { floatTensor, type GraphBuilder } from '../../../graph/builder';
import { ELEMENT_TYPES } from '../../../graph/elementTypes';
import type { Attribute, Node, Value } from '../../../graph/types';
import { widthOf } from '../../../methods/model/layout';
import type { ActivationGrid, PlannedLayer } from '../../../methods/quantize/model/types';
import type { Granularity } from '../../../protocol/quantize';
import type { Storage } from './onnxStorage';

const RUNTIME_DOMAIN = 'com.microsoft';
/** With this, MatMulNBits rounds its input to 8 bits and multiplies in integers. */
const INT8_ACCURACY = 4;

export interface StoredLayer extends PlannedLayer {
  storage: Storage;
}

function toFloat(builder: GraphBuilder, value: Value): Value {
  return builder.op('Cast', [value], { to: ELEMENT_TYPES.float32.code });
}

/** Gives the node that was added last the name and the outputs of the one it stands in for. */
function standIn({ graph }: GraphBuilder, { name, outputs }: Pick<Node, 'name' | 'outputs'>): void {
  Object.assign(graph.nodes[graph.nodes.length - 1], { name, outputs });
}

function runtimeOp(
  builder: GraphBuilder,
  op: string,
  inputs: Value[],
  attributes: Record<string, Attribute>,
): Value {
  const { graph } = builder;
  const output = builder.op(op, inputs, attributes);
  graph.nodes[graph.nodes.length - 1].domain = RUNTIME_DOMAIN;
  if (!graph.otherOpsets.has(RUNTIME_DOMAIN))
    graph.otherOpsets = new Map([...graph.otherOpsets, [RUNTIME_DOMAIN, 1]]);
  return output;
}

function tensorsOf({ codes, scales, zeros }: Storage): Value[] {
  return [codes, scales, zeros].flatMap((part) => part?.name ?? []);
}

function multiplyOut(builder: GraphBuilder, [codes, scales, zeros]: Value[]): void {
  const steps = toFloat(builder, codes);
  builder.op('Mul', [zeros ? builder.op('Sub', [steps, toFloat(builder, zeros)]) : steps, scales]);
}

/** Makes the float weights again, under their own name, for whatever reads them. */
export function dequantizeWeights(
  builder: GraphBuilder,
  { name, axis, settings, storage }: StoredLayer,
): void {
  if (storage.form === 'MatMulNBits' || storage.turned) return;
  const attributes: Record<Granularity, Node['attributes']> = {
    tensor: {},
    channel: { axis },
    group: { axis: 1 - axis, block_size: storage.blockSize },
  };
  if (storage.form === 'arithmetic') multiplyOut(builder, tensorsOf(storage));
  else builder.op('DequantizeLinear', tensorsOf(storage), attributes[settings.granularity]);
  standIn(builder, { outputs: [name] });
}

/** Takes the rows first, so that a run does not convert the whole table. */
export function lookUp(builder: GraphBuilder, node: Node, { storage }: StoredLayer): void {
  const [ids, [codes, ...grid]] = [node.inputs[1], tensorsOf(storage)];
  const rowsOf = (table: Value): Value => builder.op('Gather', [table, ids]);
  if (storage.form === 'arithmetic')
    multiplyOut(builder, [rowsOf(codes), ...(storage.scales?.single ? grid : grid.map(rowsOf))]);
  else
    runtimeOp(builder, 'GatherBlockQuantized', [codes, ids, ...grid], {
      gather_axis: 0,
      quantize_axis: 1,
      block_size: storage.blockSize,
    });
  standIn(builder, node);
}

function withBias(builder: GraphBuilder, product: Value, node: Node): void {
  if (node.inputs[2]) builder.op('Add', [product, node.inputs[2]]);
  standIn(builder, node);
}

export function multiplyByBlocks(
  builder: GraphBuilder,
  node: Node,
  layer: StoredLayer,
  inIntegers: boolean,
): void {
  const { width: bits, blockSize } = layer.storage;
  const attributes = {
    K: widthOf(layer),
    N: layer.channels,
    bits,
    block_size: blockSize,
    ...(inIntegers && { accuracy_level: INT8_ACCURACY }),
  };
  withBias(
    builder,
    runtimeOp(builder, 'MatMulNBits', [node.inputs[0], ...tensorsOf(layer.storage)], attributes),
    node,
  );
}

/** `input` holds the outputs of a DynamicQuantizeLinear. */
export function multiplyInIntegers(
  builder: GraphBuilder,
  node: Node,
  { axis, storage }: StoredLayer,
  input: Value[],
): void {
  const [inputCodes, inputScale, inputZero] = input;
  const [codes, ...grid] = tensorsOf(storage);
  const [scales, ...zeros] = grid.map((name) =>
    (storage.scales?.shape.length ?? 0) > 1
      ? builder.op('Reshape', [name, builder.ints([-1])])
      : name,
  );
  const weights =
    axis === 0 && !storage.turned ? builder.op('Transpose', [codes], { perm: [1, 0] }) : codes;
  const sums = builder.op('MatMulInteger', [inputCodes, weights, inputZero, ...zeros]);
  withBias(
    builder,
    builder.op('Mul', [toFloat(builder, sums), builder.op('Mul', [inputScale, scales])]),
    node,
  );
}

/** In unsigned bytes, which the runtime is fastest with. A narrower grid is clipped to first. */
export function quantizeActivation(
  builder: GraphBuilder,
  value: Value,
  { scale, low, high }: ActivationGrid,
): Value {
  const within =
    high - low < 255
      ? builder.op('Clip', [value, builder.float(low * scale), builder.float(high * scale)])
      : value;
  const grid = [
    builder.float(scale),
    builder.constant({ type: 'uint8', shape: [], data: Uint8Array.of(-low) }),
  ];
  return builder.op('DequantizeLinear', [builder.op('QuantizeLinear', [within, ...grid]), ...grid]);
}

/** Leaves the other half of an int32 to the products that are added to the bias. */
const LARGEST_BIAS = 2 ** 30;

/**
 * Adds the node with its bias in int32, whose step is the input's times the weights'. Where that
 * would overflow, it returns false and adds the bias in float, after the node.
 */
export function withIntegerBias(
  builder: GraphBuilder,
  node: Node,
  rank: number,
  bias: Float32Array,
  steps: Float32Array,
): boolean {
  const { nodes, constants } = builder.graph;
  const codes = Float64Array.from(bias, (value, channel) =>
    Math.round(value / steps[channel % steps.length]),
  );
  if (!codes.every((code) => Math.abs(code) < LARGEST_BIAS)) {
    const product = builder.op(node.op, node.inputs.slice(0, 2), node.attributes);
    builder.op('Add', [
      product,
      builder.constant(floatTensor(bias, [bias.length, ...Array<number>(rank - 2).fill(1)])),
    ]);
    standIn(builder, node);
    return false;
  }
  let name = node.inputs[2];
  while (constants.has(`${name}_quantized`)) name += '_';
  constants.set(`${name}_quantized`, {
    type: 'int32',
    shape: [bias.length],
    data: Int32Array.from(codes),
  });
  constants.set(`${name}_scale`, floatTensor(steps, steps.length === 1 ? [] : [steps.length]));
  const restored = builder.op(
    'DequantizeLinear',
    [`${name}_quantized`, `${name}_scale`],
    steps.length === 1 ? {} : { axis: 0 },
  );
  nodes.push({ ...node, inputs: [...node.inputs.slice(0, 2), restored] });
  return true;
}
