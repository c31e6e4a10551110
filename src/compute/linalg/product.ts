import type { Context } from '../context';
import { checkFinite, matrixOf, mirrorUpper, zeros, type AnyMatrix, type Matrix } from './matrix';
import { addNativeProduct, NARROWEST_NATIVE, optionalRuntime } from './nativeProduct';
import { pace } from './pace';
import { addSimdProduct } from './simdProduct';
import { flipped, part, viewOf, type AnyView } from './view';

/** Multiplications below which a call into the runtime costs more than it saves. */
const SMALLEST_NATIVE = 2 ** 22;

/** Tiles bound the memory that a product takes, and the wait for a cancel. */
const NATIVE_TILE = { side: 1024, triangleSide: 512, depth: 2048 };
const SIMD_TILE = { side: 256, triangleSide: 128, depth: 256 };

/** The size of the fewest equal pieces that are at most `most` long. */
function evenPiece(length: number, most: number): number {
  return Math.ceil(length / Math.ceil(length / most));
}

/**
 * out += factor * left * right, unchecked. With `upperOnly`, what lies below the diagonal may or
 * may not be updated. Only the shapes decide how sums are grouped, never the thread count.
 */
export async function addProduct(
  context: Context,
  out: AnyView,
  left: AnyView,
  right: AnyView,
  { factor = 1, upperOnly = false, inFloat64 = false } = {},
): Promise<void> {
  if (out.transposed)
    return addProduct(context, flipped(out), flipped(right), flipped(left), { factor, inFloat64 });
  const isLarge =
    out.rows * out.columns * left.columns >= SMALLEST_NATIVE &&
    Math.max(out.rows, out.columns) >= NARROWEST_NATIVE;
  const runtime = isLarge ? await optionalRuntime() : undefined;
  const tile = runtime ? NATIVE_TILE : SIMD_TILE;
  const side = upperOnly ? tile.triangleSide : tile.side;
  const [height, width] = [evenPiece(out.rows, side), evenPiece(out.columns, side)];
  const depth = evenPiece(left.columns, tile.depth);
  for (let row = 0; row < out.rows; row += height) {
    for (let column = upperOnly ? row : 0; column < out.columns; column += width) {
      for (let inner = 0; inner < left.columns; inner += depth) {
        const operands = [
          part(out, row, column, height, width),
          part(left, row, inner, height, depth),
          part(right, inner, column, depth, width),
          factor,
        ] as const;
        await pace(context, height * width * depth);
        if (runtime) await addNativeProduct(runtime, context.pool.size, ...operands, inFloat64);
        else addSimdProduct(...operands);
      }
    }
  }
}

/** left * right, unchecked. */
export async function productOf(context: Context, left: AnyView, right: AnyView): Promise<Matrix> {
  const result = zeros(left.rows, right.columns);
  await addProduct(context, viewOf(result), left, right);
  return result;
}

/** viewᵀ * view, unchecked. */
export async function gramOf(
  context: Context,
  view: AnyView,
  { inFloat64 = false } = {},
): Promise<Matrix> {
  const result = zeros(view.columns, view.columns);
  await addProduct(context, viewOf(result), flipped(view), view, { upperOnly: true, inFloat64 });
  mirrorUpper(result);
  return result;
}

export interface Transposes {
  transposeLeft?: boolean;
  transposeRight?: boolean;
}

function checkedOperands(
  left: AnyMatrix,
  right: AnyMatrix,
  { transposeLeft, transposeRight }: Transposes,
): [AnyView, AnyView] {
  const a = transposeLeft ? flipped(viewOf(left)) : viewOf(left);
  const b = transposeRight ? flipped(viewOf(right)) : viewOf(right);
  if (a.columns !== b.rows)
    throw new RangeError(`Cannot multiply ${a.rows} x ${a.columns} by ${b.rows} x ${b.columns}.`);
  checkFinite(left);
  checkFinite(right);
  return [a, b];
}

/** left * right. Two float32 sides may be multiplied in float32, which is twice as fast. */
export async function multiply(
  context: Context,
  left: AnyMatrix,
  right: AnyMatrix,
  transposes: Transposes = {},
): Promise<Matrix> {
  return productOf(context, ...checkedOperands(left, right, transposes));
}

/** As `multiply`, with the result in float32. */
export async function multiplyFloat32(
  context: Context,
  left: AnyMatrix,
  right: AnyMatrix,
  transposes: Transposes = {},
): Promise<Matrix<Float32Array>> {
  const [a, b] = checkedOperands(left, right, transposes);
  const result = matrixOf(a.rows, b.columns, new Float32Array(a.rows * b.columns));
  await addProduct(context, viewOf(result), a, b);
  return result;
}

/** out += factor * left * right, in place. `out` shares no data with either side. */
export async function multiplyAdd(
  context: Context,
  out: AnyMatrix,
  left: AnyMatrix,
  right: AnyMatrix,
  { factor = 1, ...transposes }: Transposes & { factor?: number } = {},
): Promise<void> {
  const [a, b] = checkedOperands(left, right, transposes);
  if (out.rows !== a.rows || out.columns !== b.columns)
    throw new RangeError(`Cannot add ${a.rows} x ${b.columns} to ${out.rows} x ${out.columns}.`);
  await addProduct(context, viewOf(out), a, b, { factor });
}

/** xᵀ * x, exactly symmetric and in about half the time of `multiply`. */
export async function gram(context: Context, x: AnyMatrix): Promise<Matrix> {
  checkFinite(x);
  return gramOf(context, viewOf(x));
}
