// A model's update as one vector of blocks, and the way back to its weights.
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { addScaled, matrixOf, multiplyAdd } from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { randomFrom, seedFor } from '../../../compute/random';
import type { Span } from '../../../compute/spans';
import type { Weights } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { formatList } from '../../../protocol/format';
import { lastLayerOf } from '../../model/layers';
import type { Layer } from '../../model/types';
import { valuesIn, type Trainee } from '../../training/trainee';
import type { Settings } from './settings';

export type Size = 'small' | 'large';
export type Pair<T> = Record<Size, T>;

export function both<T>(of: (size: Size) => T): Pair<T> {
  return { small: of('small'), large: of('large') };
}

/** What is trained for a layer: A and B, or the matrix itself. */
export interface Slot {
  layer: string;
  /** The layer's matrix is stored as inputs by outputs. */
  transposed: boolean;
  tensors: (Span & { shape: number[] })[];
}

export interface Block extends Span {
  name: string;
  /** Blocks of one shape share the translator's embedding and output. */
  shape: string;
}

/** Plain JSON. */
export interface Packing {
  slots: Slot[];
  blocks: Block[];
  length: number;
  /** Alpha over the rank. Absent for plain differences. */
  scale?: number;
}

const QUERY_OR_VALUE = /(^|[./])(query|value|[qv]_(proj|lin)|c_attn|qkv)($|[./])/;

export function chosenLayers({ model, layers, path }: Trainee, modules?: string): Layer[] {
  const linear = layers.filter(
    ({ kind, uses, readElsewhere }) => kind === 'linear' && uses.length === 1 && !readElsewhere,
  );
  const parts = modules?.split(',').flatMap((part) => part.trim() || []);
  const named = linear.filter(({ module }) =>
    parts ? parts.some((part) => module.includes(part)) : QUERY_OR_VALUE.test(module),
  );
  const [head] = lastLayerOf(model);
  const chosen = parts || named.length > 0 ? named : linear.filter((x) => x.name !== head?.name);
  if (chosen.length > 0) return chosen;
  throw new InputError(
    path,
    parts
      ? `None of its linear layers has "${modules}" in its name.`
      : 'It has no linear layer to fine-tune besides its last. Convolutions are not covered.',
    linear.length > 0
      ? `Set modules to some of ${formatList(linear.map(({ module }) => module))}.`
      : 'Use a transformer or an MLP.',
  );
}

/** Up to the first number in its path. A layer outside any numbered module is a block of its own. */
function blockOf({ module }: Layer): string {
  return /^(.*?\.)?\d+(?=\.)/.exec(module)?.[0] ?? module;
}

export function packingOf(
  layers: Layer[],
  { update, rank, lora_alpha: alpha }: Pick<Settings, 'update' | 'rank' | 'lora_alpha'>,
): Packing {
  const packing: Packing = { slots: [], blocks: [], length: 0 };
  const place = (shape: number[]): Slot['tensors'][number] => {
    const span = { start: packing.length, count: elementCount(shape) };
    packing.length += span.count;
    return { ...span, shape };
  };
  for (const name of new Set(layers.map(blockOf))) {
    const start = packing.length;
    const slots = layers
      .filter((layer) => blockOf(layer) === name)
      .map(({ name: layer, shape, axis }): Slot => {
        const [a, b] = [
          [rank, shape[1 - axis]],
          [shape[axis], rank],
        ];
        const tensors = (update === 'lora' ? [a, b] : [shape]).map(place);
        return { layer, transposed: axis === 1, tensors };
      });
    const shape = slots.flatMap(({ tensors }) => tensors.map((x) => x.shape.join('x'))).join();
    packing.slots.push(...slots);
    packing.blocks.push({ name, shape, start, count: packing.length - start });
  }
  return update === 'lora' ? { ...packing, scale: alpha / rank } : packing;
}

/** Shares the vector's data. */
export function cut(vector: Float32Array, { start, count }: Span): Float32Array {
  return vector.subarray(start, start + count);
}

/** Where every fine-tune begins: A_0 as PEFT draws it and B at zero, or the base's own weights. */
export function startOf(packing: Packing, base: Weights, seed: number): Float32Array {
  const start = new Float32Array(packing.length);
  for (const { layer, tensors } of packing.slots) {
    const [first, random] = [cut(start, tensors[0]), randomFrom(seedFor(seed, 'start', layer))];
    if (packing.scale === undefined) first.set(valuesIn(base, layer));
    else first.set(first.map(() => (2 * random() - 1) / Math.sqrt(tensors[0].shape[1])));
  }
  return start;
}

export function plus(vector: Float32Array, other: Float32Array, factor = 1): Float32Array {
  const data = vector.slice();
  addScaled({ data }, { data: other }, factor);
  return data;
}

/** Element by element. For LoRA that is the mean of the factors, which is not that of their products. */
export function meanOf(updates: Float32Array[]): Float32Array {
  return updates[0].map((_, at) => sum(updates.map((update) => update[at])) / updates.length);
}

/** The layers that an update changes. Eq. 3: W_0 + (alpha / r) B (A_0 + dA). */
export async function patched(
  { packing, base, start }: { packing: Packing; base: Weights; start: Float32Array },
  update: Float32Array,
  context: Context,
): Promise<Weights> {
  const trained = plus(start, update);
  const weights: Weights = new Map();
  for (const { layer, transposed, tensors } of packing.slots) {
    const [a, b] = tensors.map((x) => matrixOf(x.shape[0], x.shape[1], cut(trained, x)));
    const values = packing.scale === undefined ? a.data : valuesIn(base, layer).slice();
    weights.set(layer, values);
    if (packing.scale === undefined) continue;
    const how = { factor: packing.scale, transposeLeft: transposed, transposeRight: transposed };
    if (transposed) await multiplyAdd(context, matrixOf(a.columns, b.rows, values), a, b, how);
    else await multiplyAdd(context, matrixOf(b.rows, a.columns, values), b, a, how);
  }
  return weights;
}
