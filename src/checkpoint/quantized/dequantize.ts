// Reads weights from codes. Scales and zero points stream too, so memory does not grow with a tensor.
import { kernels, type Pointer } from '../../compute/kernels';
import { allocateVector, CHUNK, floatsAt, withScratch, wordsAt } from '../../compute/memory';
import { clamp } from '../../compute/numbers';
import { SLICE, split, whole, type Span } from '../../compute/spans';
import { InputError } from '../../protocol/errors';
import type { TensorSource } from '../types';
import { blockCounts, type BlockPlane, type Coding } from './coding';
import { readRectangle, readRun, type ByteReader, type Rectangle } from './planes';

/** Writes the row of a plane that serves each of these rows of codes, and returns their extent. */
function findPlaneRows(shape: number[], block: number[], rows: Span, found: Uint32Array): Span {
  const counts = blockCounts(shape, block);
  let [first, last] = [Infinity, 0];
  for (let offset = 0; offset < rows.count; offset++) {
    let rest = rows.start + offset;
    let row = 0;
    let stride = 1;
    for (let axis = shape.length - 2; axis > 0; stride *= counts[axis--]) {
      row += Math.floor((rest % shape[axis]) / block[axis]) * stride;
      rest = Math.floor(rest / shape[axis]);
    }
    found[offset] = row += Math.floor(rest / block[0]) * stride;
    first = Math.min(first, row);
    last = Math.max(last, row);
  }
  return { start: first, count: last - first + 1 };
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

/** From a value for each group to a value for each column. */
function spreadOver(groups: Int32Array, values: Pointer, { rows, columns }: Rectangle): Pointer {
  const out = allocateVector(rows.count * groups.length);
  const from = floatsAt(values, rows.count * columns.count);
  const to = floatsAt(out, rows.count * groups.length);
  for (let row = 0, at = 0; row < rows.count; row++)
    for (let column = 0; column < groups.length; column++)
      to[at++] = from[row * columns.count + groups[column]];
  return out;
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
  const firsts = allocateVector(rows.count);
  const [first, last] = [columns.start, columns.start + columns.count - 1].map((column) =>
    Math.floor(column / size),
  );
  const needed = {
    rows: findPlaneRows(shape, plane.block, rows, wordsAt(firsts, rows.count)),
    columns: groups ? whole(count) : { start: first, count: last - first + 1 },
  };
  let values = allocateVector(needed.rows.count * needed.columns.count);
  readRectangle(reader, plane, count, needed, values);
  if (groups) values = spreadOver(groups, values, needed);

  const width = groups ? groups.length : needed.columns.count;
  const starts = wordsAt(firsts, rows.count);
  for (let row = 0; row < rows.count; row++)
    starts[row] = (starts[row] - needed.rows.start) * width;
  const run = groups ? 1 : Math.min(size, columns.count);
  const skipped = run - Math.min(run, size - (columns.start % size));
  kernels.applyBlocks(out, values, firsts, rows.count, columns.count, run, skipped, subtract);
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
const BAND = { rows: 512, fewestElements: SLICE / 4, mostElements: SLICE };
/** The two sides of a diff and their base. */
const MOST_BANDS = 3;
/** Stored columns that are turned at once: few enough to leave runs that are worth copying. */
const TURNED_COLUMNS = 1024;

/** Fresh memory costs more than filling it does, so a thread's next task takes over these. */
const spareBands: WeakRef<Band>[] = [];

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
    const [stored, turned] = [allocateVector(), allocateVector()];
    for (const columns of split({ start: top, count: depth }, TURNED_COLUMNS)) {
      for (const rows of split(whole(width), Math.floor(CHUNK / columns.count))) {
        readWeights(reader, coding, { rows, columns }, stored);
        kernels.transpose(turned, rows.count, stored, rows.count, columns.count, 4);
        const runs = floatsAt(turned, CHUNK);
        for (let run = 0; run < columns.count; run++) {
          band.values.set(
            runs.subarray(run * rows.count, (run + 1) * rows.count),
            (columns.start - top + run) * width + rows.start,
          );
        }
      }
    }
  });
  return band;
}

export class Dequantizer {
  private readonly bands = new Map<Coding, Band>();

  constructor(private readonly reader: ByteReader) {}

  read(coding: Coding, { start, count }: Span, out: Pointer): void {
    for (let done = 0; done < count;) {
      const rest = { start: start + done, count: count - done };
      done += coding.transposed
        ? this.copyFromBand(coding, rest, out + done * 4)
        : this.readInOrder(coding, rest, out + done * 4);
    }
  }

  close(): void {
    for (const band of this.bands.values()) spareBands.push(new WeakRef(band));
    this.bands.clear();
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
    if (!band || start < band.start || start >= band.start + band.count) {
      if (!band && this.bands.size >= MOST_BANDS) this.close();
      band = readBand(this.reader, coding, start, band ?? spareBands.pop()?.deref());
      this.bands.set(coding, band);
    }
    const from = start - band.start;
    const copied = Math.min(count, band.count - from);
    floatsAt(out, copied).set(band.values.subarray(from, from + copied));
    return copied;
  }
}
