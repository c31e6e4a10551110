import type { TensorReader } from '../checkpoint/reader';
import type { TensorSource } from '../checkpoint/types';
import { dtypeInfo } from '../compute/dtypes';
import { kernels, type Pointer } from '../compute/kernels';
import { allocateVector, fillTail, withScratch } from '../compute/memory';
import type { Span } from '../compute/spans';

/** A tensor's elements, or their change from another tensor's. */
export interface Values {
  source: TensorSource;
  minus?: TensorSource;
}

export function readValues(
  reader: TensorReader,
  { source, minus }: Values,
  span: Span,
  out: Pointer,
  padding = 0,
): Pointer {
  reader.read(source, span, out, padding);
  if (!minus) return out;
  withScratch(() =>
    kernels.subtract(out, out, reader.read(minus, span, allocateVector()), span.count),
  );
  fillTail(out, span.count, span.count, padding);
  return out;
}

/** Such values take a slower path in float64, because float32 would round them. */
export function needsFloat64({ source, minus }: Values): boolean {
  return !minus && dtypeInfo(source.dtype).wide === true;
}
