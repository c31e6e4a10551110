// Singular values and one side's vectors from the smaller Gram matrix, with no copy of the matrix.
import type { Context } from '../context';
import { largestPairs } from './eigen';
import type { Floats, Matrix } from './matrix';
import { gramOf } from './product';
import { flipped, type AnyView, type View } from './view';

export interface GramSvd {
  /** Falling. There may be more of them than vectors. */
  values: Float64Array;
  /** The leading right singular vectors, as rows. The left ones are matrix * vector / value. */
  vectors: Matrix;
}

/** The view or its transpose, whichever is no wider than tall. */
export function upright<Data extends Floats>(view: View<Data>): View<Data> {
  return view.columns > view.rows ? flipped(view) : view;
}

/**
 * All singular values and `rank` vectors, unchecked. Several times faster than `svd` for a tall
 * matrix, but squaring leaves only noise below 1e-7 of the largest value.
 */
export async function gramSvd(context: Context, tall: AnyView, rank: number): Promise<GramSvd> {
  const squared = await gramOf(context, tall, { inFloat64: true });
  const { spectrum, vectors } = await largestPairs(context, squared, rank);
  return { values: spectrum.map((value) => Math.sqrt(Math.max(0, value))), vectors };
}
