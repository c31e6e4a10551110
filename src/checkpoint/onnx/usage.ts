// What the graph's use of a tensor says about it.
import type { AttributeProto, NodeProto } from 'onnx-buf';
import { isFloat } from '../../compute/dtypes';
import { ONNX_DTYPES } from './skeleton';
import type { PlacedTensor } from './walk';

const PASSES_THROUGH = new Set([
  'Identity',
  'Cast',
  'DequantizeLinear',
  'QuantizeLinear',
  'Transpose',
]);
/** Codes also pass the arithmetic that dequantizes them. */
const DEQUANTIZES = new Set(['Sub', 'Mul']);
const LONGEST_DETOUR = 6;

export function attribute(node: NodeProto, name: string): AttributeProto | undefined {
  return node.attribute.find((candidate) => candidate.name === name);
}

/** The axis of one of a node's inputs that becomes the output's channels. */
function outputAxis(node: NodeProto, input: number, rank: number): number | undefined {
  const isSet = (name: string): boolean => Boolean(attribute(node, name)?.i);
  switch (`${node.opType}:${input}`) {
    case 'Conv:1':
    case 'ConvInteger:1':
    case 'QLinearConv:3':
    case 'Gather:0':
      return 0;
    case 'ConvTranspose:1':
      return 1;
    case 'MatMul:0':
    case 'MatMulInteger:0':
      return rank - 2;
    case 'MatMul:1':
    case 'MatMulInteger:1':
    case 'QLinearMatMul:3':
    case 'Attention:1':
    case 'QAttention:1':
    case 'DynamicQuantizeMatMul:1':
    case 'MatMulIntegerToFloat:1':
      return rank - 1;
    case 'Gemm:0':
      return isSet('transA') ? 1 : 0;
    case 'Gemm:1':
    case 'QGemm:3':
      return isSet('transB') ? 0 : 1;
    default:
      return undefined;
  }
}

function passesThrough({ proto }: PlacedTensor, { opType }: NodeProto): boolean {
  const dtype = ONNX_DTYPES[proto.dataType];
  return PASSES_THROUGH.has(opType) || (DEQUANTIZES.has(opType) && !!dtype && !isFloat(dtype));
}

export function channelAxisOf(placed: PlacedTensor, rank: number): number | null {
  const { valueName, consumers } = placed;
  if (rank < 2) return rank === 0 ? null : 0;
  const follow = (value: string, detour: number): number | undefined => {
    for (const node of consumers.get(value) ?? []) {
      const input = node.input.indexOf(value);
      let axis = outputAxis(node, input, rank);
      if (input === 0 && passesThrough(placed, node) && detour < LONGEST_DETOUR) {
        axis = follow(node.output[0], detour + 1);
        if (axis !== undefined && node.opType === 'Transpose') {
          axis = Number(attribute(node, 'perm')?.ints[axis] ?? rank - 1 - axis);
        }
      }
      if (axis !== undefined && axis >= 0 && axis < rank) return axis;
    }
    return undefined;
  };
  return follow(valueName, 0) ?? 0;
}

function dotted(path: string): string {
  return path.split('/').filter(Boolean).join('.');
}

/** The first node that reads a value, past those that a quantizer put in between. */
function readerName({ valueName, consumers }: PlacedTensor): string | undefined {
  let node = consumers.get(valueName)?.[0];
  for (let detour = 0; node && !node.name.startsWith('/') && detour < LONGEST_DETOUR; detour++) {
    if (!PASSES_THROUGH.has(node.opType) && !DEQUANTIZES.has(node.opType)) break;
    node = consumers.get(node.output[0])?.[0];
  }
  // A node that a quantizer added without a name still has the module in that of its output.
  return node && (node.name || node.output[0]);
}

/** PyTorch names a folded weight "onnx::MatMul_812"; the node that reads it still has its module. */
export function modulePathOf(placed: PlacedTensor, rank: number): string {
  const { name } = placed;
  const [, suffix] = /^onnx::\w+?_\d+(\w*)$/.exec(name) ?? [];
  const module = readerName(placed)?.replace(/\/[^/]*$/, '');
  if (suffix === undefined || !module?.startsWith('/')) return dotted(name) || name;
  const isBias = rank < 2 && (!suffix || suffix.startsWith('_quantized'));
  return `${dotted(module)}.${isBias ? 'bias' : 'weight'}${suffix}`;
}
