// Windows on a matrix, so that blocked algorithms work in place.
import { matrixOf, type Floats, type Matrix } from './matrix';

/** A rectangle of stored rows that lie `stride` apart. `rows` and `columns` are as it is read. */
export interface View<Data extends Floats = Float64Array> {
  readonly data: Data;
  readonly offset: number;
  readonly stride: number;
  readonly rows: number;
  readonly columns: number;
  readonly transposed: boolean;
}

export type AnyView = View<Floats>;

export function viewOf<Data extends Floats>({ rows, columns, data }: Matrix<Data>): View<Data> {
  return { data, offset: 0, stride: columns, rows, columns, transposed: false };
}

export function flipped<Data extends Floats>(view: View<Data>): View<Data> {
  // Views are made by the thousand, and spreading an object is many times slower than this.
  const { data, offset, stride, rows, columns, transposed } = view;
  return { data, offset, stride, rows: columns, columns: rows, transposed: !transposed };
}

export function indexIn(
  { offset, stride, transposed }: AnyView,
  row: number,
  column: number,
): number {
  return offset + (transposed ? column * stride + row : row * stride + column);
}

/** The part from (`row`, `column`) on, cut off at the view's edges. */
export function part<Data extends Floats>(
  view: View<Data>,
  row: number,
  column: number,
  rows = view.rows,
  columns = view.columns,
): View<Data> {
  return {
    data: view.data,
    offset: indexIn(view, row, column),
    stride: view.stride,
    rows: Math.min(rows, view.rows - row),
    columns: Math.min(columns, view.columns - column),
    transposed: view.transposed,
  };
}

/** The rectangle as it lies in memory. */
export function stored<Data extends Floats>(view: View<Data>): View<Data> {
  return view.transposed ? flipped(view) : view;
}

/** Below this, a loop is quicker than making a subarray to copy from. */
const SHORT_ROW = 24;

/** Copies the stored rows to the start of `out`, with no gaps between them. */
export function gather(out: Floats, view: AnyView): void {
  const { data, offset, stride, rows, columns } = stored(view);
  if (stride === columns) return out.set(data.subarray(offset, offset + rows * columns));
  for (let row = 0; row < rows; row++) {
    const from = offset + row * stride;
    if (columns >= SHORT_ROW) out.set(data.subarray(from, from + columns), row * columns);
    else for (let at = 0; at < columns; at++) out[row * columns + at] = data[from + at];
  }
}

/** A copy of the stored rows. */
export function copyOf(view: AnyView): Matrix {
  const { rows, columns } = stored(view);
  const data = new Float64Array(rows * columns);
  gather(data, view);
  return matrixOf(rows, columns, data);
}

/** out += factor * values, whose rows lie `stride` apart. `out` is not transposed. */
export function addInto(out: AnyView, values: Floats, stride: number, factor: number): void {
  const { data, rows, columns } = out;
  for (let row = 0; row < rows; row++) {
    const to = out.offset + row * out.stride;
    const from = row * stride;
    for (let at = 0; at < columns; at++) data[to + at] += factor * values[from + at];
  }
}
