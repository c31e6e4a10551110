// Reads weights from codes. Scales and zero points stream too, so memory does not grow with a tensor.
import type { Pointer } from '../../compute/kernels';
import { allocateVector, CHUNK, floatsAt, withScratch } from '../../compute/memory';
import { clamp, SLICE, split, whole, type Span } from '../../compute/spans';
import { InputError } from '../../protocol/errors';
import type { TensorSource } from '../types';
import { blockCounts, type BlockPlane, type Coding } from './coding';
import { readRectangle, readRun, type ByteReader, type Rectangle } from './planes';

/** The row of a plane that serves each of these rows of codes. */
function planeRows(shape: number[], block: number[], rows: Span): Float64Array {
  const counts = blockCounts(shape, block);
  return new Float64Array(rows.count).map((_, offset) => {
    let [rest, row, stride] = [rows.start + offset, 0, 1];
    for (let axis = shape.length - 2; axis >= 0; axis--) {
      row += Math.floor((rest % shape[axis]) / block[axis]) * stride;
      rest = Math.floor(rest / shape[axis]);
      stride *= counts[axis];
    }
    return row;
  });
}

/** The column of a plane that serves each of these columns of codes. */
function reorderedGroups(
  reader: ByteReader,
  groups: TensorSource,
  columns: Span,
  { size, count }: { size: number; count: number },
): Int32Array {
  const stored = floatsAt(readRun(reader, groups, columns), columns.count);
  return Int32Array.from(stored, (group, offset) => {
    // An index that was never filled in is all -1, and the groups are then in order.
    if (group === -1) return Math.floor((columns.start + offset) / size);
    if (group >= 0 && group < count) return group;
    throw new InputError(
      groups.path,
      `Tensor "${groups.tensor}" names the group ${group}, and there are ${count}.`,
      'The file is damaged; quantize or download it again.',
    );
  });
}

function covering(indices: Float64Array): Span {
  const start = indices.reduce((a, b) => Math.min(a, b));
  return { start, count: indices.reduce((a, b) => Math.max(a, b)) - start + 1 };
}

function applyPlane(
  reader: ByteReader,
  shape: number[],
  plane: BlockPlane,
  { rows, columns }: Rectangle,
  out: Pointer,
  subtract: boolean,
): void {
  const size = plane.block[shape.length - 1];
  const count = blockCounts(shape, plane.block)[shape.length - 1];
  const groups = plane.groups && reorderedGroups(reader, plane.groups, columns, { size, count });
  const rowOf = planeRows(shape, plane.block, rows);
  const [first, last] = [columns.start, columns.start + columns.count - 1].map((column) =>
    Math.floor(column / size),
  );
  const needed = {
    rows: covering(rowOf),
    columns: groups ? whole(count) : { start: first, count: last - first + 1 },
  };
  const length = needed.rows.count * needed.columns.count;
  const vector = allocateVector(length);
  readRectangle(reader, plane, count, needed, vector);

  const [values, width] = [floatsAt(vector, length), columns.count];
  const weights = floatsAt(out, rows.count * width);
  for (let row = 0; row < rows.count; row++) {
    const [start, end] = [row * width, (row + 1) * width];
    let block = (rowOf[row] - needed.rows.start) * needed.columns.count;
    if (groups ?? size === 1) {
      for (let column = 0; column < width; column++) {
        const value = values[block + (groups ? groups[column] : column)];
        if (subtract) weights[start + column] -= value;
        else weights[start + column] *= value;
      }
      continue;
    }
    for (let at = start, edge = start - (columns.start % size); at < end;) {
      const value = values[block++];
      const stop = Math.min(end, (edge += size));
      if (subtract) for (; at < stop; at++) weights[at] -= value;
      else for (; at < stop; at++) weights[at] *= value;
    }
  }
}

/** Weights in the order their codes are stored: all the axes but the last make up the rows. */
function readWeights(reader: ByteReader, coding: Coding, rectangle: Rectangle, out: Pointer): void {
  const { shape, codes, zero, scales } = coding;
  readRectangle(reader, codes, shape[shape.length - 1], rectangle, out);
  withScratch(() => {
    if (zero) applyPlane(reader, shape, zero, rectangle, out, true);
    for (const scale of scales) applyPlane(reader, shape, scale, rectangle, out, false);
  });
}

/** Some whole rows of a transposed tensor's weights. */
interface Band extends Span {
  values: Float32Array;
}

/** A band touches every stored row, so it is made deep enough to be worth that. */
const BAND = { rows: 128, fewestElements: SLICE / 8, mostElements: SLICE };
/** Stored rows that are turned at once: few enough for the cache. */
const TURNED_ROWS = 64;

function readBand(reader: ByteReader, coding: Coding, element: number, spare?: Band): Band {
  const [width, height] = coding.shape;
  const top = Math.floor(element / width);
  const elements = clamp(BAND.rows * width, BAND.fewestElements, BAND.mostElements);
  const depth = Math.min(height - top, Math.ceil(elements / width) + 1);
  const values = spare?.values ?? new Float32Array(0);
  const band = {
    start: top * width,
    count: depth * width,
    values: values.length >= depth * width ? values : new Float32Array(depth * width),
  };
  withScratch(() => {
    const vector = allocateVector();
    for (const columns of split({ start: top, count: depth }, CHUNK / TURNED_ROWS)) {
      for (const rows of split(whole(width), Math.floor(CHUNK / columns.count))) {
        readWeights(reader, coding, { rows, columns }, vector);
        const corner = (columns.start - top) * width + rows.start;
        turn(floatsAt(vector, CHUNK), rows.count, columns.count, band.values, corner, width);
      }
    }
  });
  return band;
}

function turn(
  from: Float32Array,
  rows: number,
  columns: number,
  to: Float32Array,
  corner: number,
  width: number,
): void {
  for (let top = 0; top < rows; top += TURNED_ROWS) {
    const bottom = Math.min(rows, top + TURNED_ROWS);
    for (let column = 0; column < columns; column++) {
      const line = corner + column * width;
      for (let row = top; row < bottom; row++) to[line + row] = from[row * columns + column];
    }
  }
}

export class Dequantizer {
  private readonly bands = new WeakMap<Coding, Band>();

  constructor(private readonly reader: ByteReader) {}

  read(coding: Coding, { start, count }: Span, out: Pointer): void {
    for (let done = 0; done < count;) {
      const rest = { start: start + done, count: count - done };
      done += coding.transposed
        ? this.copyFromBand(coding, rest, out + done * 4)
        : this.readInOrder(coding, rest, out + done * 4);
    }
  }

  /** Reads the largest rectangle that the span starts with, and returns its size. */
  private readInOrder(coding: Coding, { start, count }: Span, out: Pointer): number {
    const width = coding.shape[coding.shape.length - 1];
    const columns = { start: start % width, count: Math.min(count, width - (start % width)) };
    const rows = {
      start: Math.floor(start / width),
      count: columns.count === width ? Math.floor(count / width) : 1,
    };
    readWeights(this.reader, coding, { rows, columns }, out);
    return rows.count * columns.count;
  }

  private copyFromBand(coding: Coding, { start, count }: Span, out: Pointer): number {
    let band = this.bands.get(coding);
    if (!band || start < band.start || start >= band.start + band.count)
      this.bands.set(coding, (band = readBand(this.reader, coding, start, band)));
    const from = start - band.start;
    const copied = Math.min(count, band.count - from);
    floatsAt(out, copied).set(band.values.subarray(from, from + copied));
    return copied;
  }
}
