// A value for each block of a matrix: per tensor, row, column or group are all cases of it.
import { elementCount } from './dtypes';

/** The tensor is seen as rows of `columns` elements. The last blocks of a row may be narrower. */
export interface Blocking {
  columns: number;
  blockRows: number;
  blockColumns: number;
}

export interface BlockValues extends Blocking {
  /** Row of blocks after row of blocks. */
  values: Float32Array;
}

/** A value for each index of an axis. */
export function alongAxis(shape: number[], axis: number, values: Float32Array): BlockValues {
  const inner = elementCount(shape.slice(axis + 1));
  return {
    values,
    columns: shape[axis] * inner,
    blockRows: elementCount(shape.slice(0, axis)),
    blockColumns: inner,
  };
}

/** Visits the runs within one block that make up `count` elements from the tensor's `start`th on. */
export function forEachRun(
  { columns, blockRows, blockColumns }: Blocking,
  start: number,
  count: number,
  visit: (from: number, to: number, block: number) => void,
): void {
  const blocksPerRow = Math.ceil(columns / blockColumns);
  let [row, column] = [Math.floor(start / columns), start % columns];
  for (let done = 0; done < count;) {
    const across = Math.floor(column / blockColumns);
    const length = Math.min(count - done, Math.min(columns, (across + 1) * blockColumns) - column);
    visit(done, (done += length), Math.floor(row / blockRows) * blocksPerRow + across);
    column += length;
    if (column === columns) [row, column] = [row + 1, 0];
  }
}

/** `elements` are the tensor's from its `start`th on. */
export function multiplyByBlocks(
  elements: Float32Array,
  start: number,
  factors: BlockValues,
): void {
  forEachRun(factors, start, elements.length, (from, to, block) => {
    const factor = factors.values[block];
    for (let at = from; at < to; at++) elements[at] *= factor;
  });
}
