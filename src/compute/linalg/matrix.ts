import { InputError } from '../../protocol/errors';
import { largestMagnitude } from '../numbers';

export type Floats = Float64Array | Float32Array;

/** Row-major: element (i, j) is `data[i * columns + j]`. Plain data, so it can cross threads. */
export interface Matrix<Data extends Floats = Float64Array> {
  readonly rows: number;
  readonly columns: number;
  readonly data: Data;
}

/** What every routine takes. None of them changes its arguments. */
export type AnyMatrix = Matrix<Floats>;

/** Shares `data`. */
export function matrixOf<Data extends Floats>(
  rows: number,
  columns: number,
  data: Data,
): Matrix<Data> {
  const isCount = (size: number): boolean => Number.isInteger(size) && size >= 0;
  if (!isCount(rows) || !isCount(columns) || data.length !== rows * columns)
    throw new RangeError(`${data.length} values do not make a ${rows} x ${columns} matrix.`);
  return { rows, columns, data };
}

export function zeros(rows: number, columns: number): Matrix {
  return matrixOf(rows, columns, new Float64Array(rows * columns));
}

export function identity(rows: number, columns = rows): Matrix {
  const result = zeros(rows, columns);
  for (let at = 0; at < Math.min(rows, columns); at++) result.data[at * columns + at] = 1;
  return result;
}

/** Always a copy. */
export function toFloat64({ rows, columns, data }: AnyMatrix): Matrix {
  return matrixOf(rows, columns, new Float64Array(data));
}

/** Always a copy. */
export function toFloat32({ rows, columns, data }: AnyMatrix): Matrix<Float32Array> {
  return matrixOf(rows, columns, new Float32Array(data));
}

/** Shares the matrix's data. */
export function rowOf<Data extends Floats>({ columns, data }: Matrix<Data>, row: number): Data {
  return data.subarray(row * columns, (row + 1) * columns) as Data;
}

/** Shares the matrix's data. */
export function rowsOf({ columns, data }: Matrix, first: number, rows: number): Matrix {
  return matrixOf(rows, columns, data.subarray(first * columns, (first + rows) * columns));
}

/** A copy of the given rows, in the given order. */
export function pickRows(matrix: AnyMatrix, rows: readonly number[]): Matrix {
  const result = zeros(rows.length, matrix.columns);
  rows.forEach((row, at) => result.data.set(rowOf(matrix, row), at * matrix.columns));
  return result;
}

export function diagonalOf({ rows, columns, data }: AnyMatrix): Float64Array {
  return new Float64Array(Math.min(rows, columns)).map((_, at) => data[at * columns + at]);
}

/** Rows handled together when a matrix is read across them, so that they stay in cache. */
export const BAND = 16;

export function transposeInto(out: Floats, { rows, columns, data }: AnyMatrix): void {
  for (let first = 0; first < rows; first += BAND) {
    const end = Math.min(first + BAND, rows);
    for (let column = 0; column < columns; column++)
      for (let row = first; row < end; row++)
        out[column * rows + row] = data[row * columns + column];
  }
}

export function transpose<Data extends Floats>(matrix: Matrix<Data>): Matrix<Data> {
  const { rows, columns, data } = matrix;
  const out = new (data instanceof Float32Array ? Float32Array : Float64Array)(data.length);
  transposeInto(out, matrix);
  return matrixOf(columns, rows, out as Data);
}

/** Copies the upper triangle over the lower one. */
export function mirrorUpper({ rows: size, data }: Matrix): void {
  for (let first = 0; first < size; first += BAND) {
    for (let column = first + 1; column < size; column++) {
      const end = Math.min(first + BAND, column);
      for (let row = first; row < end; row++) data[column * size + row] = data[row * size + column];
    }
  }
}

export function clearBelowDiagonal({ rows, columns, data }: Matrix): void {
  for (let row = 1; row < rows; row++)
    data.fill(0, row * columns, row * columns + Math.min(row, columns));
}

export function scaleInPlace(values: Float64Array, factor: number): void {
  for (let at = 0; at < values.length; at++) values[at] *= factor;
}

/** A copy with each row multiplied by its factor. */
export function scaleRows(matrix: AnyMatrix, factorOf: (row: number) => number): Matrix {
  const result = toFloat64(matrix);
  for (let row = 0; row < result.rows; row++) scaleInPlace(rowOf(result, row), factorOf(row));
  return result;
}

/** Refuses NaN and infinity, which a factorisation would spread everywhere or loop on. */
export function checkFinite({ rows, columns, data }: AnyMatrix): void {
  for (let at = 0; at < data.length; at++) {
    if (data[at] - data[at] === 0) continue;
    throw new InputError(
      `A ${rows} x ${columns} matrix`,
      `It holds ${data[at]} in row ${Math.floor(at / columns)}, column ${at % columns}.`,
      'Check the weights and the data for values that are not finite, or large enough to overflow.',
    );
  }
}

export function checkSquare({ rows, columns }: AnyMatrix): void {
  if (rows !== columns) throw new RangeError(`A ${rows} x ${columns} matrix is not square.`);
}

export function checkRank(rank: number, most: number): void {
  if (!Number.isInteger(rank) || rank < 0 || rank > most)
    throw new RangeError(`The rank must be a whole number from 0 to ${most}, not ${rank}.`);
}

/**
 * Brings the largest magnitude near 1, so that squares neither overflow nor vanish, and returns
 * the factor that undoes it. That is a power of two, so nothing is rounded.
 */
export function normalizeInPlace(values: Float64Array): number {
  const exponent = Math.round(Math.log2(largestMagnitude(values) || 1));
  const unit = 2 ** Math.max(-1022, Math.min(exponent, 1022));
  scaleInPlace(values, 1 / unit);
  return unit;
}

/** More than products in float32 explain, as a share of the largest element. */
const MOST_ASYMMETRY = 1e-4;

/** A checked float64 copy, with what rounding left between the two triangles averaged away. */
export function symmetricCopy(matrix: AnyMatrix): Matrix {
  checkSquare(matrix);
  checkFinite(matrix);
  const copy = toFloat64(matrix);
  const { rows: size, data } = copy;
  const limit = MOST_ASYMMETRY * largestMagnitude(data);
  for (let first = 0; first < size; first += BAND) {
    for (let column = first + 1; column < size; column++) {
      const end = Math.min(first + BAND, column);
      for (let row = first; row < end; row++) {
        const gap = data[column * size + row] - data[row * size + column];
        if (gap === 0) continue;
        if (Math.abs(gap) > limit)
          throw new RangeError(`The matrix is not symmetric in row ${row}, column ${column}.`);
        data[column * size + row] = data[row * size + column] += gap / 2;
      }
    }
  }
  return copy;
}

/** Indices from the largest value to the smallest. Ties keep their order. */
export function descendingOrder(values: ArrayLike<number>): number[] {
  return Array.from(values, (_, index) => index).sort((a, b) => values[b] - values[a]);
}

/** Settles the free sign of each row: its largest element is positive. Partners' rows follow. */
export function orientRows(matrix: Matrix, ...partners: Matrix[]): void {
  for (let row = 0; row < matrix.rows; row++) {
    const line = rowOf(matrix, row);
    if (line.includes(largestMagnitude(line))) continue;
    for (const each of [matrix, ...partners]) scaleInPlace(rowOf(each, row), -1);
  }
}

export function mapped(matrix: Matrix, change: (value: number, at: number) => number): Matrix {
  return matrixOf(matrix.rows, matrix.columns, matrix.data.map(change));
}

/** total += factor * more, in place. */
export function addScaled(total: { data: Floats }, more: { data: Floats }, factor = 1): void {
  const [sums, values] = [total.data, more.data];
  for (let at = 0; at < values.length; at++) sums[at] += factor * values[at];
}

export function innerProduct(left: Floats, right: Floats): number {
  let total = 0;
  for (let at = 0; at < left.length; at++) total += left[at] * right[at];
  return total;
}

/** A copy of the rows of all, which are equally wide. */
export function stackRows(matrices: AnyMatrix[]): Matrix {
  const rows = matrices.reduce((total, matrix) => total + matrix.rows, 0);
  const all = zeros(rows, matrices[0].columns);
  let end = 0;
  for (const { data } of matrices) all.data.set(data, (end += data.length) - data.length);
  return all;
}
