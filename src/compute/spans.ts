/** Consecutive elements of a flattened tensor. */
export interface Span {
  start: number;
  count: number;
}

/** Elements per task: enough to hide the cost of a message, few enough for smooth progress. */
export const SLICE = 1 << 22;

export function whole(count: number): Span {
  return { start: 0, count };
}

/** Cuts a span into pieces of at most `size`. The cuts never depend on the number of threads. */
export function* split({ start, count }: Span, size: number): Generator<Span> {
  for (let done = 0; done < count; done += size) {
    yield { start: start + done, count: Math.min(size, count - done) };
  }
}
