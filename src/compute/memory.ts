// A stack allocator over the kernels' memory, and typed views of it.
// Allocating may move that memory, so take a view when it is needed and do not keep it.
import { kernels, type Pointer, type RowSpan } from './kernels';

/** Elements per pass of the kernels: enough to make a read worth its system call, and still in cache. */
export const CHUNK = 65_536;

const PAGE = 65_536;
const CACHE_LINE = 64;
const LANE_GROUP = 16;

// The first page is left to the compiler's static data.
let top = PAGE;

/** Runs synchronous work and frees everything it allocated. */
export function withScratch<T>(work: () => T): T {
  const mark = top;
  try {
    return work();
  } finally {
    top = mark;
  }
}

/** Uninitialised bytes, with a spare cache line after them for kernels that overshoot. */
export function allocate(bytes: number): Pointer {
  const pointer = top;
  top += (Math.ceil(bytes / CACHE_LINE) + 1) * CACHE_LINE;
  const missing = top - kernels.memory.buffer.byteLength;
  if (missing > 0) kernels.memory.grow(Math.ceil(missing / PAGE));
  return pointer;
}

export function allocateZeroed(bytes: number): Pointer {
  const pointer = allocate(bytes);
  bytesAt(pointer, bytes).fill(0);
  return pointer;
}

/** The length that kernels work on when asked for `count` elements. */
export function padded(count: number): number {
  return Math.ceil(count / LANE_GROUP) * LANE_GROUP;
}

export function allocateVector(count = CHUNK): Pointer {
  return allocate(padded(count) * 4);
}

export function vectorOf(values: ArrayLike<number>): Pointer {
  const pointer = allocateVector(values.length);
  floatsAt(pointer, padded(values.length)).fill(0).set(values);
  return pointer;
}

/** One vector per expert, evenly spaced so that a kernel can step from one to the next. */
export class Rows {
  readonly pointers: Pointer[];
  readonly stride: number;

  constructor(rowCount: number, length = CHUNK) {
    this.pointers = Array.from({ length: rowCount }, () => allocateVector(length));
    this.stride = padded(length) * 4 + CACHE_LINE;
  }

  get first(): Pointer {
    return this.pointers[0];
  }

  get span(): RowSpan {
    return [this.first, this.stride, this.pointers.length];
  }
}

export function bytesAt(pointer: Pointer, length: number): Uint8Array {
  return new Uint8Array(kernels.memory.buffer, pointer, length);
}

export function floatsAt(pointer: Pointer, length: number): Float32Array {
  return new Float32Array(kernels.memory.buffer, pointer, length);
}

export function doublesAt(pointer: Pointer, length: number): Float64Array {
  return new Float64Array(kernels.memory.buffer, pointer, length);
}

export function wordsAt(pointer: Pointer, length: number): Uint32Array {
  return new Uint32Array(kernels.memory.buffer, pointer, length);
}

/** Fills a vector from element `from` to the end of the padding of `count` elements. */
export function fillTail(vector: Pointer, from: number, count: number, value = 0): void {
  const end = padded(count);
  if (from < end) floatsAt(vector, end).fill(value, from);
}

/** Copies `count` elements and their padding. */
export function copyVector(out: Pointer, values: Pointer, count: number): void {
  floatsAt(out, padded(count)).set(floatsAt(values, padded(count)));
}
