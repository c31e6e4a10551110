// Stored bytes, moved and compared without decoding.
import { byteLength } from '../compute/dtypes';
import { allocate, allocateVector, bytesAt, CHUNK } from '../compute/memory';
import { split, whole } from '../compute/spans';
import { defineTask } from '../compute/tasks';
import { InputError } from '../protocol/errors';
import { withReader } from './reader';
import type { Tensor, TensorSink, TensorSource } from './types';
import { withWriter } from './writer';

const BLOCK = 1 << 20;

export interface CopyOrder {
  source: TensorSource;
  sink: TensorSink;
  /** Elements at the start of the source to leave out. */
  skip?: number;
}

/** Copies the bytes where it can, and otherwise writes the values in the sink's type. */
export const carryTensor = defineTask('carryTensor', ({ source, sink }: CopyOrder): void => {
  if (source.dtype === sink.dtype && !source.factors && !source.cut)
    return copyTensor.run({ source, sink });
  const vector = allocateVector();
  withReader((reader) =>
    withWriter(sink, (writer) => {
      for (const chunk of split(whole(source.count), CHUNK)) {
        if (!writer.write(reader.read(source, chunk, vector), chunk))
          throw new InputError(
            `Tensor "${source.tensor}"`,
            `A value of it is too large for ${sink.dtype}.`,
            'Use a model in float32 or bfloat16.',
          );
      }
    }),
  );
});

export const copyTensor = defineTask(
  'copyTensor',
  ({ source, sink, skip = 0 }: CopyOrder): void => {
    const skipped = byteLength(source.dtype, skip);
    const buffer = allocate(BLOCK);
    withReader((reader) =>
      withWriter(sink, (writer) => {
        for (const block of split(whole(byteLength(source.dtype, source.count) - skipped), BLOCK)) {
          reader.readBytes(source, skipped + block.start, bytesAt(buffer, block.count));
          writer.writeBytes(bytesAt(buffer, block.count), block.start);
        }
      }),
    );
  },
);

export function haveSameBytes(a: Tensor, b: Tensor): boolean {
  if (a.dtype !== b.dtype || a.count !== b.count) return false;
  const [left, right] = [a.source(), b.source()];
  return withReader((reader) => {
    const buffers = [allocate(BLOCK), allocate(BLOCK)];
    for (const block of split(whole(a.bytes), BLOCK)) {
      reader.readBytes(left, block.start, bytesAt(buffers[0], block.count));
      reader.readBytes(right, block.start, bytesAt(buffers[1], block.count));
      const [first, second] = buffers.map((buffer) => bytesAt(buffer, block.count));
      if (Buffer.compare(first, second) !== 0) return false;
    }
    return true;
  });
}
