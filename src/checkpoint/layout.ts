import { closeSync, ftruncateSync, mkdirSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { byteLength, elementCount } from '../compute/dtypes';
import { writeFully } from './files';
import type { TensorShape, TensorSink } from './types';

/** Where each tensor of an output goes, by name. */
export type Sinks = Map<string, TensorSink>;

export function sinkOf(sinks: Sinks, name: string): TensorSink {
  const sink = sinks.get(name);
  if (!sink) throw new Error(`The output has no place for "${name}".`);
  return sink;
}

export function storedBytes({ dtype, shape }: TensorShape): number {
  return byteLength(dtype, elementCount(shape));
}

/** Creates a file of its final size with everything but the tensors' data, which threads fill in. */
export function createWithHoles(
  path: string,
  size: number,
  parts: [position: number, bytes: Uint8Array][],
): void {
  mkdirSync(dirname(path), { recursive: true });
  const descriptor = openSync(path, 'wx');
  try {
    ftruncateSync(descriptor, size);
    for (const [position, bytes] of parts) writeFully(descriptor, bytes, position);
  } finally {
    closeSync(descriptor);
  }
}
