import binary from 'weightsmith:kernels';
import { kernels, type Pointer } from '../kernels';

/** Everything here is float64, and steps and strides count elements. */
interface LinalgKernels {
  memory: typeof kernels.memory;

  /** Copies `lines` rows or columns of `depth` elements into panels of four, rounding up. */
  packPanels(
    out: Pointer,
    source: Pointer,
    lines: number,
    depth: number,
    lineStep: number,
    depthStep: number,
  ): void;
  /** The product of packed rows and packed columns. Both counts are multiples of four. */
  multiplyPanels(
    out: Pointer,
    left: Pointer,
    right: Pointer,
    rows: number,
    columns: number,
    depth: number,
  ): void;
  /**
   * A -= v wᵀ + w vᵀ and then y += A u, in one pass over the upper triangle of the symmetric A,
   * from row and column `first` on.
   */
  updateAndMultiply(
    matrix: Pointer,
    stride: number,
    first: number,
    size: number,
    v: Pointer,
    w: Pointer,
    u: Pointer,
    y: Pointer,
  ): void;
}

/** This thread's instance, whose memory `../memory.ts` hands out. */
export const linalgKernels = kernels as typeof kernels & LinalgKernels;

const PAGE = 65_536;
/** The first page is left to the compiler's static data. */
export const PRIVATE_START: Pointer = PAGE;
const LARGEST_KEPT_BYTES = 16 << 20;

let compiled: object | undefined;
let spare: LinalgKernels | undefined;

/**
 * Lends an instance with `bytes` of uninitialised memory from `PRIVATE_START` on. Unlike scratch
 * memory it may be held between steps, and a large one goes back to the system afterwards.
 */
export function* withPrivateKernels<Step>(
  bytes: number,
  work: (instance: LinalgKernels) => Generator<Step>,
): Generator<Step> {
  compiled ??= new WebAssembly.Module(Buffer.from(binary, 'base64'));
  const instance = spare ?? (new WebAssembly.Instance(compiled).exports as LinalgKernels);
  spare = undefined;
  const missing = PRIVATE_START + bytes - instance.memory.buffer.byteLength;
  if (missing > 0) instance.memory.grow(Math.ceil(missing / PAGE));
  try {
    yield* work(instance);
  } finally {
    if (bytes <= LARGEST_KEPT_BYTES) spare = instance;
  }
}
