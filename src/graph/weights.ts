import { withReader } from '../checkpoint/reader';
import type { Checkpoint, Tensor, TensorSource } from '../checkpoint/types';
import { allocateVector, CHUNK, floatsAt } from '../compute/memory';
import { split, whole } from '../compute/spans';
import { bytesOf } from './elementTypes';
import type { Graph, Weights } from './types';

/** A float tensor larger than this is a weight rather than a setting of the graph. */
export const LARGEST_SETTING = 16;

export function readStoredBytes(tensor: Tensor): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(tensor.bytes);
  if (tensor.bytes > 0) withReader((reader) => reader.readBytes(tensor.source(), 0, bytes));
  return bytes;
}

/** A whole tensor as float32. */
export function readFloats(tensor: Tensor): Float32Array {
  return floatsOf(tensor.source());
}

export function floatsOf(source: TensorSource): Float32Array {
  const data = new Float32Array(source.count);
  withReader((reader) => {
    const vector = allocateVector();
    for (const chunk of split(whole(source.count), CHUNK)) {
      if (
        source.dtype === 'F32' &&
        !(source.factors ?? source.cut ?? source.coding ?? source.derived)
      )
        reader.readBytes(
          source,
          chunk.start * 4,
          bytesOf({ data: data.subarray(chunk.start, chunk.start + chunk.count) }),
        );
      else data.set(floatsAt(reader.read(source, chunk, vector), chunk.count), chunk.start);
    }
  });
  return data;
}

export function loadWeights(
  { weights }: Graph,
  { byName }: Checkpoint,
  read = readFloats,
): Weights {
  return new Map(
    [...weights.keys()].map((name) => {
      const tensor = byName.get(name);
      if (!tensor) throw new Error(`The graph has a weight "${name}" that its checkpoint lacks.`);
      return [name, read(tensor)];
    }),
  );
}
