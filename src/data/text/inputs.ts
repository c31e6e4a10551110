// What each input of a text model is for, and the values of those that follow from the tokens.
import type { HostTensor, Port } from '../../graph/types';
import { InputError } from '../../protocol/errors';
import { countIn } from '../settings';
import { fixedSize, takesFloats, tensorFor } from '../tensors';
import { IGNORED, type DataTarget } from '../types';

export type Role = 'ids' | 'mask' | 'types' | 'positions' | 'past' | 'use_past';

const ROLES: [Role, RegExp][] = [
  ['ids', /^(input_?(word_)?ids|token_?ids|ids|tokens)\b/i],
  ['mask', /^(attention_?|attn_|input_)?mask\b/i],
  ['types', /^(token_?type|input_type|segment)_?ids\b/i],
  ['positions', /^position_?ids\b/i],
  ['past', /^past(_|\b)/i],
  ['use_past', /^use_cache_branch$/],
];

export function roleOf(port: Port, { inputs }: DataTarget): Role | undefined {
  const named = ROLES.find(([, pattern]) => pattern.test(port.name))?.[0];
  const couldBeIds =
    port === inputs[0] && /^int(32|64)$/.test(port.type) && port.shape?.length === 2;
  return (
    named ?? (couldBeIds && !inputs.some(({ name }) => ROLES[0][1].test(name)) ? 'ids' : undefined)
  );
}

export function portFor(role: Role, target: DataTarget): Port | undefined {
  return target.inputs.find((port) => roleOf(port, target) === role);
}

/** The input that takes token ids, if text can feed all the others too. */
export function tokenPort(path: string, target: DataTarget): Port {
  const ids = portFor('ids', target);
  const other = target.inputs.find((port) => !roleOf(port, target));
  if (ids && !other) return ids;
  const takesImages = !ids && other && takesFloats(other) && other.shape?.length === 4;
  throw new InputError(
    path,
    `This is text, which cannot feed ${other ? `the input "${other.name}" of ` : ''}${target.path}.`,
    takesImages
      ? 'Give it an image folder, COCO JSON or IDX files.'
      : 'Give it an .npz or .safetensors file with an array for each input.',
  );
}

/** RoBERTa's positions start after its padding id. */
function firstPosition({ config }: DataTarget): number {
  if (!/roberta|camembert|mpnet|longformer/.test(String(config?.model_type))) return 0;
  return (typeof config?.pad_token_id === 'number' ? config.pad_token_id : 1) + 1;
}

/** The most tokens that the model can take at once. */
export function positionLimit(target: DataTarget): number {
  const ids = portFor('ids', target);
  const positions = countIn(target.config, 'max_position_embeddings', 'n_positions') ?? Infinity;
  return (ids && fixedSize(ids, 1)) ?? positions - firstPosition(target);
}

/** An input other than the ids, for rows of one text each, padded on the right to `width`. */
export function derivedInput(
  port: Port,
  target: DataTarget,
  lengths: number[],
  width: number,
): HostTensor {
  const role = roleOf(port, target);
  if (role === 'use_past') return tensorFor(port, [1]);
  if (role === 'past') {
    // Of the axes that vary, the first is the batch and the other the tokens so far.
    const axes = port.shape ?? [];
    const batchAxis = fixedSize(target.inputs[0], 0)
      ? -1
      : axes.findIndex((size) => typeof size === 'string');
    return tensorFor(
      port,
      axes.map((size, axis) =>
        axis === batchAxis ? lengths.length : typeof size === 'number' ? size : 0,
      ),
    );
  }
  const values = new Int32Array(lengths.length * width);
  const first = firstPosition(target);
  lengths.forEach((length, row) => {
    if (role === 'mask') values.fill(1, row * width, row * width + length);
    if (role === 'positions')
      for (let at = 0; at < length; at++) values[row * width + at] = first + at;
  });
  return tensorFor(port, [lengths.length, width], values);
}

/** Each token's label is the token after it, so the last has none. */
export function nextTokens(ids: ArrayLike<number>): Int32Array {
  return Int32Array.from(ids, (_, at) => ids[at + 1] ?? IGNORED);
}
