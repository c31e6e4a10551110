// An expert's change to a matrix as a few singular directions, and TSV-M over such pieces.
import type { Context } from '../../../../compute/context';
import {
  addProduct,
  flipped,
  gramOf,
  stackRows,
  productOf,
  rowsOf,
  scaleRows,
  toFloat32,
  upright,
  viewOf,
  type Matrix,
} from '../../../../compute/linalg';

import { significantRank } from '../../matrix/pipeline';
import { decompose, whitening } from '../../matrix/singular';

/** uᵀ * diag(values) * v, with a singular vector in each row of `u` and `v`. */
export interface Piece {
  u: Matrix<Float32Array>;
  values: Float32Array;
  /** On the side of the inputs. */
  v: Matrix<Float32Array>;
}

/** With a `seed`, the directions come from a randomized SVD. `spectrum` has all the values found. */
export async function pieceOf(
  context: Context,
  change: Matrix<Float32Array>,
  k: number,
  { seed, noise = 0 }: { seed?: number; noise?: number } = {},
): Promise<Piece & { spectrum: Float64Array }> {
  const { values, vectors } = await decompose(context, change, k, seed);
  const rank = significantRank(values, k, noise);
  const short = rowsOf(vectors, 0, rank);
  const shrunk = toFloat32(scaleRows(short, (row) => 1 / values[row]));
  const long = await productOf(context, viewOf(shrunk), flipped(upright(viewOf(change))));
  const [u, v] = (change.columns > change.rows ? [short, long] : [long, short]).map(toFloat32);
  return { u, v, values: new Float32Array(values.subarray(0, rank)), spectrum: values };
}

function isSame(one: Piece, other: Piece): boolean {
  return [
    [one.values, other.values],
    [one.u.data, other.u.data],
    [one.v.data, other.v.data],
  ].every(([a, b]) => a.length === b.length && a.every((value, at) => value === b[at]));
}

/** out += scale * U' diag(s) V'ᵀ, where U' and V' are the nearest with orthonormal columns. */
export async function addMerged(
  context: Context,
  out: Matrix<Float32Array>,
  all: Piece[],
  { scale = 1, orthogonalise = true } = {},
): Promise<void> {
  const pieces = all.filter(
    (piece, at) => piece.values.length > 0 && !all.slice(0, at).some((x) => isSame(x, piece)),
  );
  if (pieces.length === 0) return;
  const [u, v] = (['u', 'v'] as const).map((side) => stackRows(pieces.map((piece) => piece[side])));
  const values = pieces.flatMap((piece) => [...piece.values]);
  const turn = async (vectors: Matrix, rows: Matrix): Promise<Matrix> => {
    if (!orthogonalise || pieces.length === 1) return rows;
    const overlaps = await gramOf(context, flipped(viewOf(vectors)));
    return productOf(context, viewOf(await whitening(context, overlaps)), viewOf(rows));
  };
  const turned = await turn(v, v);
  const right = await turn(
    u,
    scaleRows(turned, (row) => scale * values[row]),
  );
  await addProduct(context, viewOf(out), flipped(viewOf(toFloat32(u))), viewOf(toFloat32(right)));
}
