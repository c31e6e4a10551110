// What the graph's use of a tensor says about it.
import type { AttributeProto, NodeProto } from 'onnx-buf';
import type { PlacedTensor } from './walk';

const PASSES_THROUGH = new Set([
  'Identity',
  'Cast',
  'DequantizeLinear',
  'QuantizeLinear',
  'Transpose',
]);
const LONGEST_DETOUR = 4;

function attribute(node: NodeProto, name: string): AttributeProto | undefined {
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
      return rank - 1;
    case 'Gemm:0':
      return isSet('transA') ? 1 : 0;
    case 'Gemm:1':
      return isSet('transB') ? 0 : 1;
    default:
      return undefined;
  }
}

export function channelAxisOf({ valueName, consumers }: PlacedTensor, rank: number): number | null {
  if (rank < 2) return rank === 0 ? null : 0;
  const follow = (value: string, detour: number): number | undefined => {
    for (const node of consumers.get(value) ?? []) {
      const input = node.input.indexOf(value);
      let axis = outputAxis(node, input, rank);
      if (input === 0 && PASSES_THROUGH.has(node.opType) && detour < LONGEST_DETOUR) {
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

/** PyTorch names a folded weight "onnx::MatMul_812"; the node that reads it still has its module. */
export function modulePathOf({ name, valueName, consumers }: PlacedTensor, rank: number): string {
  const [, suffix] = /^onnx::\w+?_\d+(\w*)$/.exec(name) ?? [];
  const module = consumers.get(valueName)?.[0].name.replace(/\/[^/]*$/, '');
  if (suffix === undefined || !module?.startsWith('/')) return dotted(name) || name;
  return `${dotted(module)}.${rank > 1 || suffix ? 'weight' : 'bias'}${suffix}`;
}
