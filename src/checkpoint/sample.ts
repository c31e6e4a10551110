import { allocateVector, floatsAt } from '../compute/memory';
import { scattered } from '../compute/numbers';
import type { Span } from '../compute/spans';
import { withReader } from './reader';
import type { TensorSource } from './types';

const RUNS = 64;

/** About `size` of `count` elements, as short runs spread over the whole tensor. */
export function sampleSpans(count: number, size: number): Span[] {
  if (count <= size) return [{ start: 0, count }];
  const runs = Math.min(RUNS, Math.ceil(size / 16));
  const length = Math.floor(size / runs);
  const stratum = Math.floor(count / runs);
  // Evenly spaced runs would fall on the same few columns of a matrix.
  return Array.from({ length: runs }, (_, run) => ({
    start: run * stratum + Math.floor(scattered(run) * (stratum - length)),
    count: length,
  }));
}

/** The values at these spans, each at most a chunk, in order. Stops where the source ends. */
export function readSample(source: TensorSource, spans: Span[]): Float32Array {
  const values = new Float32Array(spans.reduce((total, span) => total + span.count, 0));
  let filled = 0;
  withReader((reader) => {
    const vector = allocateVector();
    for (const { start, count: wanted } of spans) {
      const count = Math.min(wanted, source.count - start);
      if (count <= 0) break;
      values.set(floatsAt(reader.read(source, { start, count }, vector), count), filled);
      filled += count;
    }
  });
  return values.subarray(0, filled);
}

/** A sample as a small tensor in memory, which every task can read like the real one. */
export function sampledSource(source: TensorSource, spans: Span[]): TensorSource {
  const values = readSample(source, spans);
  const bytes = new Uint8Array(values.buffer, 0, values.byteLength);
  const { tensor, path } = source;
  return { tensor, path, dtype: 'F32', count: values.length, storage: { bytes } };
}
