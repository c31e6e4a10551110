// Where each operator of ONNX and onnxruntime keeps its codes, scales and zero points.
import type { NodeProto } from 'onnx-buf';
import { dtypeInfo, elementCount } from '../../compute/dtypes';
import { attribute } from '../onnx/usage';
import type { Tensor } from '../types';
import { blockCounts, type BlockPlane, type Coding, type Plane } from './coding';
import { checkedGroups, inGroups, misfit, perAxis, perBlock, Undecodable } from './layout';
import { integerAttribute, MOVES, passes, type GraphValues, type Origin } from './onnxValues';

/** One input of one node that is a tensor of codes. */
export interface Use {
  graph: GraphValues;
  node: NodeProto;
  codes: Origin;
}

export type Decoding = (use: Use) => Coding<Tensor>;

export const MOVES_AND_CASTS = [...MOVES, 'Cast'];

function optionalInput({ graph, node }: Use, input: number): Origin | undefined {
  if (!node.input[input]) return undefined;
  const origin = graph.origin(node, input, MOVES_AND_CASTS);
  if (!origin) throw new Undecodable(`the file does not store "${node.input[input]}"`);
  return origin;
}

function scaleAt(use: Use, input: number): Origin {
  const scale = optionalInput(use, input);
  if (!scale) throw new Undecodable('the scale is missing');
  return scale;
}

function plainCoding(
  { tensor: stored }: Origin,
  scales: Origin[],
  zero: Origin | undefined,
  planeOf: (origin: Origin) => BlockPlane<Tensor>,
): Coding<Tensor> {
  return {
    shape: stored.shape,
    codes: { stored },
    scales: scales.map(planeOf),
    zero: zero && planeOf(zero),
    transposed: false,
  };
}

/** The stored axis that arrives at a node as `axis`. */
function storedAxis({ tensor, via }: Origin, axis: number): number {
  const rank = tensor.shape.length;
  return via.reduceRight((after, node) => {
    if (node.opType === 'Identity' || node.opType === 'Cast') return after;
    // A lookup of rows adds axes in front, so only the last can be told without running it.
    if (node.opType === 'Gather' && after !== 0) return rank - 1;
    if (node.opType !== 'Transpose')
      throw new Undecodable(`the codes pass a ${node.opType} before they meet their scales`);
    const along = after < 0 ? after + rank : after;
    return Number(attribute(node, 'perm')?.ints[along] ?? rank - 1 - along);
  }, axis);
}

function alongAxis(codes: Origin, { tensor }: Origin, axis: number): BlockPlane<Tensor> {
  return perAxis(tensor, codes.tensor.shape, tensor.count === 1 ? 0 : storedAxis(codes, axis));
}

/** For operators with a scale per tensor, or per index of `axis`. */
function byInputs(scales: number[], zero: number | undefined, axis = -1): Decoding {
  return (use) =>
    plainCoding(
      use.codes,
      scales.map((input) => scaleAt(use, input)),
      zero === undefined ? undefined : optionalInput(use, zero),
      (origin) => alongAxis(use.codes, origin, axis),
    );
}

const dequantizeLinear: Decoding = (use) => {
  const { node, codes } = use;
  const { shape } = codes.tensor;
  const axis = integerAttribute(node, 'axis', 1);
  const size = integerAttribute(node, 'block_size', 0);
  return plainCoding(codes, [scaleAt(use, 1)], optionalInput(use, 2), (origin) => {
    if (size !== 0 && origin.tensor.count > 1)
      return perBlock(origin.tensor, shape, inGroups(shape, storedAxis(codes, axis), size));
    return passes(origin, 'Gather')
      ? perAxis(origin.tensor, shape, 0)
      : alongAxis(codes, origin, axis);
  });
};

/** The product is cast, then multiplied by the activations' scale times the weights'. */
function scaleAfter({ graph, node }: Use): Origin {
  const next = (from: NodeProto[], operator: string): NodeProto[] =>
    from.flatMap((each) => graph.readersOf(each)).filter(({ opType }) => opType === operator);
  for (const product of next(next([node, ...next([node], 'Add')], 'Cast'), 'Mul')) {
    for (const scales of [0, 1].map((input) => graph.producer(product, input))) {
      if (scales?.opType !== 'Mul') continue;
      const scale =
        graph.origin(scales, 1, MOVES_AND_CASTS) ?? graph.origin(scales, 0, MOVES_AND_CASTS);
      if (scale) return scale;
    }
  }
  throw new Undecodable(`no scale follows the ${node.opType}`);
}

function integerProduct(zero: number, axis: number): Decoding {
  return (use) =>
    plainCoding(use.codes, [scaleAfter(use)], optionalInput(use, zero), (origin) =>
      alongAxis(use.codes, origin, axis),
    );
}

/** Cast, Sub and Mul spelled out. A scale that is looked up with the codes has their rows. */
export function arithmetic(codes: Origin, scale: Origin, zero?: Origin): Coding<Tensor> {
  const { shape } = codes.tensor;
  return plainCoding(codes, [scale], zero, (origin) => {
    const { tensor } = origin;
    if (tensor.count === 1) return perBlock(tensor, shape, shape);
    if (passes(origin, 'Gather') && tensor.count === shape[0]) return perAxis(tensor, shape, 0);
    const moved = [codes, origin].some((each) =>
      passes(each, 'Transpose', 'Reshape', 'Squeeze', 'Unsqueeze'),
    );
    if (moved) throw new Undecodable('the codes or their scales are reshaped before they meet');
    const lacking = shape.length - tensor.shape.length;
    const block = shape.map((size, axis) => ((tensor.shape[axis - lacking] ?? 1) === 1 ? size : 1));
    return perBlock(tensor, shape, block);
  });
}

/** Bytes whose rows each hold `width` fields, and then padding up to the next byte or beyond. */
function packedRows(stored: Tensor, counts: number[], bits: number, offset = 0): Plane<Tensor> {
  const rowBytes = Math.ceil((counts[counts.length - 1] * bits) / 8);
  if (stored.dtype !== 'U8' || stored.count !== elementCount(counts.slice(0, -1)) * rowBytes)
    throw misfit(stored, counts);
  return { stored, packing: { bits, offset, rowBits: rowBytes * 8 } };
}

function packedBits(node: NodeProto): number {
  const bits = integerAttribute(node, 'bits', 4);
  if (![2, 4, 8].includes(bits)) throw new Undecodable(`${node.opType} has ${bits} bits`);
  return bits;
}

/** onnxruntime's packed layout: without zero points, the middle code is zero. */
function packedCoding(
  use: Use,
  shape: number[],
  block: number[],
  paddedShape: number[],
  groups?: Tensor,
): Coding<Tensor> {
  const bits = packedBits(use.node);
  const zero = optionalInput(use, 3)?.tensor;
  const zeros =
    zero?.dtype === 'U8'
      ? packedRows(zero, blockCounts(shape, block), bits)
      : zero && perBlock(zero, shape, block);
  return {
    shape,
    codes: packedRows(use.codes.tensor, paddedShape, bits, zero ? 0 : 2 ** (bits - 1)),
    scales: [{ ...perBlock(scaleAt(use, 2).tensor, shape, block), groups }],
    zero: zeros && { ...zeros, block, groups },
    transposed: false,
  };
}

const matMulNBits: Decoding = (use) => {
  const [n, k, size] = ['N', 'K', 'block_size'].map((name) => integerAttribute(use.node, name, 0));
  if (n < 1 || k < 1) throw new Undecodable('MatMulNBits has no valid K and N');
  if (integerAttribute(use.node, 'weight_prepacked', 0) !== 0)
    throw new Undecodable('the codes are prepacked for a GPU');
  const block = inGroups([n, k], 1, size);
  const groups = checkedGroups(optionalInput(use, 4)?.tensor, [n, k]);
  const padded = [n, Math.ceil(k / size) * size];
  return { ...packedCoding(use, [n, k], block, padded, groups), transposed: true };
};

const gatherBlockQuantized: Decoding = (use) => {
  const { node, codes } = use;
  const { dtype, shape: stored } = codes.tensor;
  const perByte = dtype === 'U8' ? 8 / packedBits(node) : 1;
  const shape = stored.map((size, axis) => (axis === stored.length - 1 ? size * perByte : size));
  const axis = integerAttribute(node, 'quantize_axis', 1);
  const block = inGroups(shape, axis, integerAttribute(node, 'block_size', 128));
  if (dtype === 'U8') return packedCoding(use, shape, block, shape);
  return plainCoding(codes, [scaleAt(use, 2)], optionalInput(use, 3), ({ tensor }) =>
    perBlock(tensor, shape, block),
  );
};

const BOTH_OPERANDS = { 0: byInputs([1], 2), 3: byInputs([4], 5) };

/** By operator, then by the input that holds the codes. */
export const DECODINGS = new Map<string, Record<number, Decoding>>(
  Object.entries<Record<number, Decoding>>({
    DequantizeLinear: { 0: dequantizeLinear },
    MatMulInteger: { 0: integerProduct(2, -2), 1: integerProduct(3, -1) },
    ConvInteger: { 1: integerProduct(3, 0) },
    DynamicQuantizeMatMul: { 1: byInputs([2], 3) },
    MatMulIntegerToFloat: { 1: byInputs([3], 5) },
    QAttention: { 1: byInputs([4], 7) },
    QLinearConv: { 3: byInputs([4], 5, 0), 8: byInputs([1, 4], undefined) },
    QLinearMatMul: { 0: byInputs([1], 2, -2), 3: byInputs([4], 5) },
    QLinearAdd: BOTH_OPERANDS,
    QLinearMul: BOTH_OPERANDS,
    QGemm: {
      3: (use: Use) => byInputs([4], 5, integerAttribute(use.node, 'transB', 0) ? 0 : 1)(use),
      6: byInputs([1, 4], undefined),
    },
    QEmbedLayerNormalization: Object.fromEntries(
      [2, 3, 4, 5, 6].map((input) => [input, byInputs([input + 6], input + 11)]),
    ),
    MatMulNBits: { 1: matMulNBits },
    GatherBlockQuantized: { 0: gatherBlockQuantized },
  }),
);

export function bitsOf({ codes }: Coding<Tensor>): number {
  return codes.packing?.bits ?? dtypeInfo(codes.stored.dtype).bits;
}
