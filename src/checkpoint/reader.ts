import { closeSync, fstatSync, openSync } from 'node:fs';
import { multiplyByBlocks } from '../compute/blocks';
import { decode, encode, nativeValues } from '../compute/codec';
import { byteLength, dtypeInfo } from '../compute/dtypes';
import { kernels, type Pointer } from '../compute/kernels';
import {
  allocate,
  allocateVector,
  bytesAt,
  CHUNK,
  fillTail,
  floatsAt,
  withScratch,
} from '../compute/memory';
import { split, type Span } from '../compute/spans';
import { stopIfCancelled } from '../compute/tasks';
import { trimChunk } from '../compute/topK';
import { InputError } from '../protocol/errors';
import { changedError, explained, explaining, readFully, stampOf } from './files';
import { readAdapted } from './lora/weights';
import { Dequantizer } from './quantized/dequantize';
import { readGathered } from './tokens/rows';
import type { Stamp, TensorSource } from './types';

const WIDEST_ELEMENT = 8;

/** Reads parts of tensors, at most a chunk at a time, straight into the kernels' memory. */
export class TensorReader {
  private readonly files = new Map<string, { descriptor: number; stamp: Stamp }>();
  private readonly stored = allocate(CHUNK * WIDEST_ELEMENT);
  private readonly dequantizer = new Dequantizer(this);

  /** Decodes a span into float32 at `out`, and fills the padding with `padding`. */
  read(source: TensorSource, span: Span, out: Pointer, padding = 0): Pointer {
    if (source.coding) {
      this.dequantizer.read(source.coding, span, out);
    } else if (source.derived) {
      const { derived } = source;
      withScratch(() =>
        derived.kind === 'adapted'
          ? readAdapted(this, derived, span, out)
          : readGathered(this, derived, span, out),
      );
    } else if (source.dtype === 'F32') {
      this.readSpan(source, span, out);
    } else {
      const firstBit = this.readSpan(source, span, this.stored);
      decode(source.dtype, out, this.stored, span.count, firstBit);
    }
    for (const factors of source.factors ?? [])
      multiplyByBlocks(floatsAt(out, span.count), span.start, factors);
    if (source.cut) trimChunk(out, span, source.cut);
    fillTail(out, span.count, span.count, padding);
    return out;
  }

  /** A span as float64, for the types that float32 would round. */
  readExact(source: TensorSource, span: Span): Float64Array {
    if (!dtypeInfo(source.dtype).wide || source.factors || source.cut || source.derived) {
      return withScratch(() => {
        const floats = this.read(source, span, allocate(CHUNK * 4));
        return Float64Array.from(nativeValues('F32', floats, span.count));
      });
    }
    this.readSpan(source, span, this.stored);
    return Float64Array.from(nativeValues(source.dtype, this.stored, span.count));
  }

  /** Stored bytes, counted from the tensor's first. A derived tensor may move the kernels' memory. */
  readBytes(source: TensorSource, start: number, into: Uint8Array): void {
    stopIfCancelled();
    const { storage, path } = source;
    if (source.coding) throw new Error(`The view of "${source.tensor}" has no stored bytes.`);
    if (source.derived) return this.encodeDerived(source, start, into);
    if ('bytes' in storage) return into.set(storage.bytes.subarray(start, start + into.length));
    try {
      readFully(this.descriptorOf(path, storage.stamp), into, storage.offset + start, path);
    } catch (error) {
      throw explained(error, path);
    }
  }

  /** Throws if a file that was read is not the one its header came from. */
  verify(): void {
    for (const [path, { descriptor, stamp }] of this.files) {
      if (stampOf(explaining(path, () => fstatSync(descriptor))) !== stamp)
        throw changedError(path);
    }
  }

  close(): void {
    this.dequantizer.close();
    for (const { descriptor } of this.files.values()) closeSync(descriptor);
  }

  private encodeDerived(source: TensorSource, start: number, into: Uint8Array): void {
    const width = byteLength(source.dtype, 1);
    const { byteOffset, length } = into;
    const movable = into.buffer === kernels.memory.buffer;
    withScratch(() => {
      const [values, encoded] = [allocateVector(), allocate(CHUNK * width)];
      for (const chunk of split({ start: start / width, count: length / width }, CHUNK)) {
        if (!encode(source.dtype, encoded, this.read(source, chunk, values), chunk.count))
          throw new InputError(
            source.path,
            `A value of "${source.tensor}" is too large for ${source.dtype}.`,
            'Use a model in float32 or bfloat16.',
          );
        (movable ? bytesAt(byteOffset, length) : into).set(
          bytesAt(encoded, chunk.count * width),
          chunk.start * width - start,
        );
      }
    });
  }

  /** Returns the bit of the first byte at which the span starts. */
  private readSpan(source: TensorSource, { start, count }: Span, out: Pointer): number {
    const bit = start * dtypeInfo(source.dtype).bits;
    const firstByte = Math.floor(bit / 8);
    this.readBytes(
      source,
      firstByte,
      bytesAt(out, byteLength(source.dtype, start + count) - firstByte),
    );
    return bit % 8;
  }

  private descriptorOf(path: string, stamp: Stamp): number {
    let file = this.files.get(path);
    if (!file) this.files.set(path, (file = { descriptor: openSync(path, 'r'), stamp }));
    return file.descriptor;
  }
}

/** Runs synchronous work with a reader, and vouches for what it read. */
export function withReader<T>(work: (reader: TensorReader) => T): T {
  return withScratch(() => {
    const reader = new TensorReader();
    try {
      return work(reader);
    } finally {
      // Also after a failure: a file that changed underneath is the likelier cause of it.
      try {
        reader.verify();
      } finally {
        reader.close();
      }
    }
  });
}
