// Products in onnxruntime, whose kernels use the processor's widest instructions and every thread.
import type * as Runtime from 'onnxruntime-node';
import { loadRuntime, optionsFor } from '../runtime';
import { matrixOf, transpose, type Floats } from './matrix';
import type { Precision } from './productModel';
import { addInto, flipped, gather, stored, viewOf, type AnyView } from './view';

/** With `NARROWEST_NATIVE`, leaves no thread a single row, which another kernel would sum. */
const MOST_THREADS = 16;
export const NARROWEST_NATIVE = 2 * MOST_THREADS;

let loading: Promise<typeof Runtime | undefined> | undefined;

/** Undefined where it does not load. */
export function optionalRuntime(): Promise<typeof Runtime | undefined> {
  return (loading ??= loadRuntime().catch(() => undefined));
}

/** They hold no weights and take any shape, so the few kinds are kept for good. */
const sessions = new Map<string, Promise<Runtime.InferenceSession>>();

type Kind = [precision: Precision, transA: boolean, transB: boolean];

async function startSession(
  runtime: typeof Runtime,
  threads: number,
  kind: Kind,
): Promise<Runtime.InferenceSession> {
  // Every process and thread loads this module, and few of them need the ONNX schema.
  const { productModel } = await import('./productModel');
  return runtime.InferenceSession.create(productModel(...kind), {
    ...optionsFor(threads),
    // Threads that spin after a product take the cores from the work between products.
    extra: { session: { intra_op: { allow_spinning: '0' } } },
  });
}

function sessionFor(
  runtime: typeof Runtime,
  threads: number,
  ...kind: Kind
): Promise<Runtime.InferenceSession> {
  const key = [threads, ...kind].join();
  const session = sessions.get(key) ?? startSession(runtime, threads, kind);
  sessions.set(key, session);
  return session;
}

/** Copying into fresh memory costs several times as much, in page faults. */
const spareBuffers: ArrayBuffer[] = [];
const MOST_SPARE_BUFFERS = 2;

/** The stored rows with no gaps. Adds the buffer to `borrowed` if it needs one. */
function dense(view: AnyView, precision: Precision, borrowed: ArrayBuffer[]): Floats {
  const { data, offset, stride, rows, columns } = stored(view);
  const Data = precision === 'float32' ? Float32Array : Float64Array;
  const count = rows * columns;
  if (stride === columns && data instanceof Data) return data.subarray(offset, offset + count);
  const bytes = count * Data.BYTES_PER_ELEMENT;
  const spare = spareBuffers.pop();
  const buffer = spare && spare.byteLength >= bytes ? spare : new ArrayBuffer(bytes);
  borrowed.push(buffer);
  const copy = new Data(buffer, 0, count);
  gather(copy, view);
  return copy;
}

/** out += factor * left * right, multiplied in float32 if both sides are, unless `inFloat64`. */
export async function addNativeProduct(
  runtime: typeof Runtime,
  threads: number,
  out: AnyView,
  left: AnyView,
  right: AnyView,
  factor: number,
  inFloat64: boolean,
): Promise<void> {
  const isSingle = !inFloat64 && [left, right].every(({ data }) => data instanceof Float32Array);
  const precision = isSingle ? 'float32' : 'float64';
  const borrowed: ArrayBuffer[] = [];
  // The runtime shares a wide product out by columns, and groups the terms of each sum by the
  // width of a share, unless the left side is transposed. Rounding must not depend on threads.
  if (out.columns > out.rows && !left.transposed) {
    const rows = matrixOf(left.rows, left.columns, dense(left, precision, borrowed));
    left = flipped(viewOf(transpose(rows)));
  }
  const tensorOf = (view: AnyView): Runtime.Tensor => {
    const { rows, columns } = stored(view);
    return new runtime.Tensor(precision, dense(view, precision, borrowed), [rows, columns]);
  };
  const used = Math.min(threads, MOST_THREADS);
  const session = await sessionFor(runtime, used, precision, left.transposed, right.transposed);
  const { product } = await session.run({ left: tensorOf(left), right: tensorOf(right) });
  spareBuffers.push(...borrowed.slice(0, MOST_SPARE_BUFFERS - spareBuffers.length));
  addInto(out, product.data as Floats, out.columns, factor);
}
