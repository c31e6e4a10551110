// Finds the codes of an ONNX model by how its graph uses them.
import type { ModelProto, NodeProto } from 'onnx-buf';
import { isFloat } from '../../compute/dtypes';
import { modulePathOf } from '../onnx/usage';
import type { PlacedTensor } from '../onnx/walk';
import type { Tensor } from '../types';
import type { Coding } from './coding';
import { attempt, noFindings, type Findings, type Layout } from './layout';
import { arithmetic, bitsOf, DECODINGS, MOVES_AND_CASTS } from './onnxOperators';
import { GraphValues, MOVES, passes, type Origin } from './onnxValues';

export const QUANTIZED_OPERATOR =
  /^(DequantizeLinear|QLinear.*|.*Integer(ToFloat)?|MatMul(NBits.*|Bnb4|FpQ4)|DynamicQuantize.*|GatherBlockQuantized|Q(Gemm|Attention|EmbedLayerNormalization|MoE|Ordered.*))$/;

/** What onnxruntime's quantizers and ours add to a weight's name, after turning it for a Gemm. */
const SUFFIX = /(_Transposed(?:_\d+)?)?(_quantized|(?:_DQ)?_Q\d)$/;
const NARROW_INTEGER = /^[IU][248]$/;

/** A model without such tensors or operators is a float model, and needs no second look. */
export function mayHoldCodes(tensors: Tensor[], operators: Set<string>): boolean {
  return (
    tensors.some(({ dtype }) => NARROW_INTEGER.test(dtype)) ||
    [...operators].some((operator) => QUANTIZED_OPERATOR.test(operator))
  );
}

function layoutOf(coding: Coding<Tensor>, placed: PlacedTensor | undefined): Layout {
  const codes = coding.codes.stored;
  const turned = coding.shape.length === 2 && SUFFIX.exec(codes.name)?.[1] !== undefined;
  const name = codes.name.replace(SUFFIX, turned ? '' : '$1') || codes.name;
  return {
    ...coding,
    name,
    modulePath: placed ? modulePathOf({ ...placed, name }, coding.shape.length) : name,
    channelAxis: coding.codes.packing ? 0 : codes.channelAxis,
    transposed: coding.transposed !== turned,
    bits: bitsOf(coding),
  };
}

/** The codes, scale and zero point of a Mul that dequantizes, if this one does. */
function spelledOut(
  graph: GraphValues,
  node: NodeProto,
): Parameters<typeof arithmetic> | undefined {
  for (const input of [0, 1]) {
    const before = graph.producer(node, input);
    const subtraction = before?.opType === 'Sub' ? before : undefined;
    const codes = graph.origin(subtraction ?? node, subtraction ? 0 : input, MOVES_AND_CASTS);
    const scale = graph.origin(node, 1 - input, MOVES_AND_CASTS);
    const zero = subtraction && graph.origin(subtraction, 1, MOVES_AND_CASTS);
    if (!codes || !scale || !passes(codes, 'Cast') || (subtraction && !zero)) continue;
    const { name, dtype, count } = codes.tensor;
    // Float models cast and scale masks of unsigned bytes too, but take no zero point from them.
    const likeWeights = NARROW_INTEGER.test(dtype) && count > 1 && (dtype !== 'U8' || zero);
    if (!isFloat(dtype) && (likeWeights || SUFFIX.test(name))) return [codes, scale, zero];
  }
  return undefined;
}

function storedInputs(graph: GraphValues, node: NodeProto): Origin[] {
  return node.input.flatMap((_, input) => graph.origin(node, input) ?? []);
}

/** The scales and zero points of activations are no weights either. */
function activationGrids(graph: GraphValues, node: NodeProto): Tensor[] {
  const inputs = storedInputs(graph, node).map(({ tensor }) => tensor);
  if (/^(Deq|Q)uantizeLinear$/.test(node.opType))
    return graph.origin(node, 0) && node.opType === 'DequantizeLinear'
      ? []
      : [1, 2].flatMap((input) => graph.origin(node, input)?.tensor ?? []);
  return /^Q[A-Z]/.test(node.opType) ? inputs.filter(({ count }) => count === 1) : [];
}

export function findOnnxCodes(model: ModelProto, tensors: Map<Tensor, PlacedTensor>): Findings {
  const graph = new GraphValues(
    model,
    new Map([...tensors].map(([tensor, { proto }]) => [proto, tensor])),
  );
  const findings = noFindings();
  const add = ({ tensor }: Origin, decode: () => Coding<Tensor>): void =>
    attempt(findings, tensor, () => layoutOf(decode(), tensors.get(tensor)));

  for (const node of graph.nodes()) {
    const decodings = DECODINGS.get(node.opType);
    for (const [input, decode] of Object.entries(decodings ?? {})) {
      const codes = graph.origin(node, Number(input), MOVES);
      if (codes) add(codes, () => decode({ graph, node, codes }));
    }
    const operands = node.opType === 'Mul' ? spelledOut(graph, node) : undefined;
    if (operands) add(operands[0], () => arithmetic(...operands));
    for (const tensor of activationGrids(graph, node)) findings.helpers.add(tensor);
    if (decodings || !QUANTIZED_OPERATOR.test(node.opType)) continue;
    for (const { tensor } of storedInputs(graph, node)) {
      if (NARROW_INTEGER.test(tensor.dtype) && tensor.count > 1)
        findings.undecoded.set(tensor, `Weightsmith does not decode ${node.opType}`);
    }
  }
  return findings;
}
