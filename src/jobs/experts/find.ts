// Finds the experts of each layer from tensor names and shapes.
import { groupBy } from '../../analysis/modules';
import { sameShape } from '../../checkpoint/names';
import type { Checkpoint, Tensor } from '../../checkpoint/types';
import { canEncode } from '../../compute/codec';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import { listOf } from '../../methods/merge/geometric/gram';
import { InputError } from '../../protocol/errors';
import { MXFP4_BLOCK, mxfp4Piece, wholePiece, type Piece } from './pieces';

/** The same weight or bias of every expert. */
export interface Part {
  /** As in a dense layer, such as gate_proj.weight. */
  name: string;
  /** Of one expert's. */
  shape: number[];
  experts: Piece[];
}

/** What is bargained over: a weight, with its bias if it has one. */
export interface ExpertMatrix {
  name: string;
  parts: Part[];
}

export interface SparseLayer {
  /** The module that holds the experts and their router. */
  name: string;
  experts: number;
  matrices: ExpertMatrix[];
  /** False where the matrices are stored transposed or packed, unlike those of a dense layer. */
  plain: boolean;
  /** All that the experts are stored in. */
  tensors: Tensor[];
}

const SEPARATE = /^(.+)\.experts\.(?:mlps\.)?(?:expert_)?(\d+)\.(.+)$/;
const FUSED = /^(.+)\.(?:experts\.([^.]+)|(input_linear|output_linear)\.weight)$/;
const DENSE_NAMES = new Map([
  ['w1', 'gate_proj'],
  ['w2', 'down_proj'],
  ['w3', 'up_proj'],
  ['input_linear', 'gate_up_proj'],
  ['output_linear', 'down_proj'],
]);

/** Mixtral and Granite have names of their own for the matrices. */
export function denseName(name: string): string {
  return name.replace(/^[^.]+/, (matrix) => DENSE_NAMES.get(matrix) ?? matrix);
}

export function elementsOf({ parts }: ExpertMatrix): number {
  return sum(parts.map(({ shape }) => elementCount(shape)));
}

export function partsOf({ matrices }: SparseLayer): Part[] {
  return matrices.flatMap(({ parts }) => parts);
}

function unevenError(path: string, layer: string, detail: string): InputError {
  const problem = `The experts of "${layer}" cannot be compared: ${detail}.`;
  return new InputError(path, problem, 'Check that the model is complete.');
}

function checkFloat(path: string, tensor: Tensor, recognised: boolean): void {
  if (recognised && canEncode(tensor.dtype)) return;
  const problem = `"${tensor.name}" (${tensor.dtype}) is not an expert's weight or bias in a form that can be read.`;
  throw new InputError(path, problem, 'If the model is quantized, use it as it was before.');
}

function separateParts(path: string, layer: string, tensors: Tensor[]): Part[] {
  const placed = tensors.map((tensor) => {
    const [, , number, name] = SEPARATE.exec(tensor.name) ?? [];
    checkFloat(path, tensor, /\.(weight|bias)$/.test(name));
    return { tensor, expert: Number(number), name };
  });
  const experts = new Set(placed.map(({ expert }) => expert)).size;
  return [...groupBy(placed, ({ name }) => name)].map(([name, group]) => {
    const byNumber = new Map(group.map(({ expert, tensor }) => [expert, tensor]));
    const first = group[0].tensor;
    const pieces = listOf(experts, (expert) => {
      const tensor = byNumber.get(expert);
      if (!tensor) throw unevenError(path, layer, `expert ${expert} has no ${name}`);
      if (!sameShape(tensor, first))
        throw unevenError(path, layer, `${name} has another shape in expert ${expert}`);
      return wholePiece(tensor);
    });
    return { name: denseName(name), shape: first.shape, experts: pieces };
  });
}

function cutUp(name: string, piece: Piece, [experts, ...shape]: number[]): Part {
  const size = elementCount(shape);
  return { name, shape, experts: listOf(experts, (at) => ({ ...piece, start: at * size })) };
}

/** The first axis counts the experts. */
function fusedParts({ path, byName }: Checkpoint, tensors: Tensor[]): Part[] {
  return tensors.flatMap((tensor) => {
    const [, , own, granite] = FUSED.exec(tensor.name) ?? [];
    const [, matrix, kind] = /^(.*?)(?:_(bias|blocks|scales))?$/s.exec(own ?? granite) ?? [];
    const name = denseName(`${matrix}.${kind === 'bias' ? kind : 'weight'}`);
    if (kind === 'scales' && byName.has(tensor.name.replace(/scales$/, 'blocks'))) return [];
    const scales = kind === 'blocks' && byName.get(tensor.name.replace(/blocks$/, 'scales'));
    const packed = scales && tensor.dtype === 'U8' && scales.dtype === 'U8';
    if (packed && 2 * tensor.count === MXFP4_BLOCK * scales.count)
      return cutUp(name, mxfp4Piece(tensor, scales), [...scales.shape, MXFP4_BLOCK]);
    const rank = kind === 'bias' ? 2 : 3;
    checkFloat(path, tensor, tensor.shape.length === rank && !/scale/.test(own ?? ''));
    return cutUp(name, wholePiece(tensor), tensor.shape);
  });
}

/** The gate above the up projection, each out by in, as two matrices. Nothing for another layout. */
function splitGateFromUp(parts: Part[]): Part[] | undefined {
  const both = parts.find(({ name }) => name === 'gate_up_proj.weight');
  const down = parts.find(({ name }) => name === 'down_proj.weight');
  if (!both || !down || parts.length !== 2) return undefined;
  const shape = down.shape.toReversed();
  if (both.shape.join() !== [2 * shape[0], shape[1]].join()) return undefined;
  const halves = ['gate_proj.weight', 'up_proj.weight'].map((name, half) => ({
    name,
    shape,
    experts: both.experts.map((piece) => ({
      ...piece,
      start: piece.start + half * elementCount(shape),
    })),
  }));
  return [down, ...halves];
}

function layerOf(model: Checkpoint, name: string, tensors: Tensor[]): SparseLayer {
  const separate = tensors.filter((tensor) => SEPARATE.test(tensor.name));
  if (separate.length > 0 && separate.length < tensors.length)
    throw unevenError(model.path, name, 'some are stored one by one, and some together');
  const stored =
    separate.length > 0 ? separateParts(model.path, name, tensors) : fusedParts(model, tensors);
  const plain = separate.length > 0 ? stored : splitGateFromUp(stored);
  const parts = plain ?? stored;
  const experts = parts[0].experts.length;
  if (parts.some((part) => part.experts.length !== experts))
    throw unevenError(model.path, name, 'its tensors hold different numbers of them');
  if (experts === 0 || parts.some(({ shape }) => elementCount(shape) === 0))
    throw unevenError(model.path, name, 'a tensor is empty');
  const matrices = [...groupBy(parts, (part) => part.name.replace(/\.\w+$/, ''))]
    .map(([matrix, group]) => ({ name: matrix, parts: group }))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
  return { name, experts, matrices, plain: plain !== undefined, tensors };
}

/** First to last. */
export function findSparseLayers(model: Checkpoint): SparseLayer[] {
  const moduleOf = ({ name, shape }: Tensor): string | undefined => {
    // Granite's shared layer and JetMoE's bias have such names, but no axis of experts.
    const isPlain = shape.length < (name.endsWith('_linear.weight') ? 3 : 2);
    return (SEPARATE.exec(name) ?? (isPlain ? null : FUSED.exec(name)))?.[1];
  };
  const layers = [...groupBy(model.tensors, moduleOf)].flatMap(([name, tensors]) =>
    name === undefined ? [] : layerOf(model, name, tensors),
  );
  if (layers.length > 0) return layers;
  throw new InputError(
    model.path,
    'It is not a mixture of experts: no tensor has a name like "mlp.experts.0.up_proj.weight" or "mlp.experts.gate_up_proj".',
    'To compare separate fine-tunes, merge them with the method namex.',
  );
}
