// What a method that learns stores beside a model: safetensors files of its own tensors, with some facts.
import { closeSync, openSync } from 'node:fs';
import { elementCount } from '../compute/dtypes';
import { InputError } from '../protocol/errors';
import { formatShape } from '../protocol/format';
import { isRecord, writeFully } from './files';
import { sinkOf } from './layout';
import { openCheckpoint } from './open';
import { withReader } from './reader';
import { layOutSafetensors } from './safetensors/write';
import type { Tensor } from './types';

/** The folder of an output that holds them. */
export const PARTS_FOLDER = 'weightsmith-parts';

const PART_VERSION = 1;
const KEYS = { version: 'weightsmith.part', kind: 'weightsmith.kind', facts: 'weightsmith.facts' };

export interface Entry {
  shape: number[];
  /** A function is called when its turn comes, so that a large file need not fit in memory. */
  values: Float32Array | Float64Array | (() => Float32Array);
}

export interface Contents<Facts> {
  /** Plain JSON. */
  facts: Facts;
  entries: Iterable<readonly [name: string, entry: Entry]>;
}

export class Part<Facts = Record<string, unknown>> {
  constructor(
    readonly path: string,
    readonly facts: Facts,
    readonly tensors: Map<string, Tensor>,
  ) {}

  /** Refuses a file that lacks the tensor, or has it in another type or shape. */
  tensor(name: string, shape?: number[], dtype = 'F32'): Tensor {
    const tensor = this.tensors.get(name);
    if (tensor?.dtype === dtype && (!shape || shape.join() === tensor.shape.join())) return tensor;
    throw new InputError(
      this.path,
      `It lacks a ${dtype} tensor "${name}"${shape ? ` of ${formatShape(shape)}` : ''}.`,
      'It is damaged, or was made for another model or with other settings.',
    );
  }

  floats(name: string, shape?: number[]): Float32Array {
    const values = new Float32Array(this.bytesOf(this.tensor(name, shape)));
    if (!values.includes(NaN)) return values;
    throw new InputError(
      this.path,
      `Its tensor "${name}" holds NaN.`,
      'It is damaged. Make it again.',
    );
  }

  doubles(name: string, shape?: number[]): Float64Array {
    return new Float64Array(this.bytesOf(this.tensor(name, shape, 'F64')));
  }

  /** Its float32 tensors, to be written into another file. */
  entries(): [string, Entry][] {
    return [...this.tensors].map(([name, { shape }]) => [
      name,
      { shape, values: () => this.floats(name) },
    ]);
  }

  private bytesOf(tensor: Tensor): ArrayBuffer {
    const bytes = new Uint8Array(tensor.bytes);
    if (tensor.bytes > 0) withReader((reader) => reader.readBytes(tensor.source(), 0, bytes));
    return bytes.buffer;
  }
}

export function writePart(path: string, kind: string, contents: Contents<unknown>): void {
  const entries = [...contents.entries];
  const sinks = layOutSafetensors(
    path,
    entries.map(([name, { shape, values }]) => ({
      name,
      shape,
      dtype: values instanceof Float64Array ? 'F64' : 'F32',
    })),
    new Map([
      [KEYS.version, String(PART_VERSION)],
      [KEYS.kind, kind],
      [KEYS.facts, JSON.stringify(contents.facts)],
    ]),
  );
  const descriptor = openSync(path, 'r+');
  try {
    for (const [name, { shape, values }] of entries) {
      const data = typeof values === 'function' ? values() : values;
      if (data.length !== elementCount(shape)) throw new Error(`"${name}" does not fit its shape.`);
      const bytes = new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
      writeFully(descriptor, bytes, sinkOf(sinks, name).offset);
    }
  } finally {
    closeSync(descriptor);
  }
}

function parsed(text = ''): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

export async function openPart(path: string, kind: string): Promise<Part> {
  const { metadata, byName } = await openCheckpoint(path);
  if (Number(metadata.get(KEYS.version)) > PART_VERSION)
    throw new InputError(path, 'This file is from a newer Weightsmith.', 'Update Weightsmith.');
  const facts = parsed(metadata.get(KEYS.facts));
  if (metadata.get(KEYS.kind) === kind && isRecord(facts)) return new Part(path, facts, byName);
  throw new InputError(
    path,
    `This is not a file of the kind "${kind}" that Weightsmith wrote.`,
    `Look in the ${PARTS_FOLDER} folder of an output.`,
  );
}
