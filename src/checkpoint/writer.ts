import { closeSync, openSync } from 'node:fs';
import { encode } from '../compute/codec';
import { byteLength } from '../compute/dtypes';
import type { Pointer } from '../compute/kernels';
import { allocate, bytesAt, CHUNK } from '../compute/memory';
import type { Span } from '../compute/spans';
import { explaining, writeFully } from './files';
import type { TensorSink } from './types';

/** Fewer, larger writes: each one takes the file's lock, which the other threads also want. */
const BUFFER_BYTES = 1 << 20;

/** Writes consecutive chunks of one tensor at their place in a file. */
export class TensorWriter {
  private readonly buffer = allocate(BUFFER_BYTES + CHUNK * 8);
  private filled = 0;
  private position = 0;

  constructor(
    private readonly sink: TensorSink,
    private readonly descriptor: number,
  ) {}

  /** Returns false if a value is too large for the sink's type. */
  write(values: Pointer, { start, count }: Span): boolean {
    const { dtype } = this.sink;
    if (this.filled === 0) this.position = byteLength(dtype, start);
    if (!encode(dtype, this.buffer + this.filled, values, count)) return false;
    this.filled += byteLength(dtype, count);
    if (this.filled >= BUFFER_BYTES) this.flush();
    return true;
  }

  writeBytes(bytes: Uint8Array, start: number): void {
    writeFully(this.descriptor, bytes, this.sink.offset + start);
  }

  flush(): void {
    this.writeBytes(bytesAt(this.buffer, this.filled), this.position);
    this.filled = 0;
  }
}

export function withWriter<T>(sink: TensorSink, work: (writer: TensorWriter) => T): T {
  return explaining(sink.path, () => {
    const descriptor = openSync(sink.path, 'r+');
    try {
      const writer = new TensorWriter(sink, descriptor);
      const result = work(writer);
      writer.flush();
      return result;
    } finally {
      closeSync(descriptor);
    }
  });
}
