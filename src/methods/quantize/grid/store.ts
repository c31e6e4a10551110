// Rounds a layer's weights and writes them straight into the tensors that an output format has.
import type { TensorShape, TensorSink } from '../../../checkpoint/types';
import { withWriter, type TensorWriter } from '../../../checkpoint/writer';
import { encode } from '../../../compute/codec';
import { byteLength } from '../../../compute/dtypes';
import { kernels, type Pointer } from '../../../compute/kernels';
import { allocate, bytesAt, floatsAt, padded } from '../../../compute/memory';
import type { Span } from '../../../compute/spans';
import { defineTask } from '../../../compute/tasks';
import { InputError } from '../../../protocol/errors';
import type { Layout } from '../../model/layout';
import { addLoss, groupCount, NO_LOSS, restoreBand, type GridScheme, type Loss } from './band';
import { bandSize, forEachBand, type Matrix } from './bands';
import { codeBand, type CodedBand, type Grid } from './grid';

/** A tensor of the output. It has a row for each channel, unless one of its options says otherwise. */
export interface Part extends TensorShape {
  /** "values" are the floats that the codes stand for. */
  content: 'codes' | 'scales' | 'zeros' | 'values';
  /** Codes and zero points take `bits` each, after `shift` is added. */
  packing?: { bits: number; shift: number };
  /** Each row starts on a byte of its own, this far from the last. */
  rowBytes?: number;
  /** Stored as [outer, channels, the rest of a row]. */
  outer?: number;
  /** A channel's one scale or zero point is stored this many times. */
  repeat?: number;
  /** Only the first channel's is stored, and stands for all. */
  single?: boolean;
  /** Each column is packed into 32-bit words, which lie one below the other. */
  packedDown?: boolean;
}

/** A band's share of a part: `rows` by `columns` cells, each a float32 or a byte. */
interface Cells {
  at: Pointer;
  rows: number;
  columns: number;
  size: 1 | 4;
}

function cellsOf({ content, repeat = 1, single }: Part, band: CodedBand): Cells {
  const [rows, width] = band.groups;
  if (content === 'codes') return { at: band.codes, rows, columns: width, size: 1 };
  if (content === 'values')
    return { at: restoreBand(band.codes, band), rows, columns: width, size: 4 };
  const [at, size, view] =
    content === 'scales'
      ? ([band.scales, 4, floatsAt] as const)
      : ([band.zeros, 1, bytesAt] as const);
  if (single) return { at, rows: 1, columns: 1, size };
  if (repeat === 1) return { at, rows, columns: groupCount(band.groups) / rows, size };
  const repeated = allocate(padded(rows * repeat) * size);
  const [from, to] = [view(at, rows), view(repeated, rows * repeat)];
  from.forEach((value, row) => to.fill(value, row * repeat, (row + 1) * repeat));
  return { at: repeated, rows, columns: repeat, size };
}

/** [rows, outer, inner] as [outer, rows * inner]. */
function transposed({ at, rows, columns, size }: Cells, outer = columns): Cells {
  const [out, inner] = [allocate(padded(rows * columns) * size), columns / outer];
  kernels.transpose(out, rows, at, rows, outer, inner * size);
  return { at: out, rows: outer, columns: rows * inner, size };
}

/** Without `rowBytes`, the rows follow each other bit by bit. */
function encoded(
  { at, rows, columns }: Cells,
  { name, dtype, packing }: Part,
  rowBytes?: number,
): { at: Pointer; bytes: number } {
  const count = rows * columns;
  if (!packing) {
    const out = allocate(byteLength(dtype, padded(count)));
    if (encode(dtype, out, at, count)) return { at: out, bytes: byteLength(dtype, count) };
    throw new InputError(
      `Tensor "${name}"`,
      `A value of it is too large for ${dtype}.`,
      'Keep that layer, or use a model in float32 or bfloat16.',
    );
  }
  const bytes = rowBytes === undefined ? Math.ceil((count * packing.bits) / 8) : rows * rowBytes;
  const out = allocate(bytes);
  const shape =
    rowBytes === undefined
      ? ([bytes, at, 1, count] as const)
      : ([rowBytes, at, rows, columns] as const);
  kernels.packRows(out, shape[0], shape[1], shape[2], shape[3], packing.bits, packing.shift);
  return { at: out, bytes };
}

function writePart(
  writer: TensorWriter,
  part: Part,
  band: CodedBand,
  first: number,
  channels: number,
): void {
  if (part.single && first > 0) return;
  const cells = cellsOf(part, band);
  const bits = part.packing?.bits ?? byteLength(part.dtype, 8);
  const { outer = 1, rowBytes } = part;
  const write = ({ at, bytes }: { at: Pointer; bytes: number }, offset: number): void =>
    writer.writeBytes(bytesAt(at, bytes), offset);
  if (part.packedDown) {
    const words = Math.ceil((cells.rows * bits) / 32);
    const { at, bytes } = encoded(transposed(cells), part, words * 4);
    return write(
      { at: transposed({ at, rows: cells.columns, columns: words, size: 4 }).at, bytes },
      (first * cells.columns * bits) / 8,
    );
  }
  if (outer === 1)
    return write(encoded(cells, part, rowBytes), first * (rowBytes ?? (cells.columns * bits) / 8));
  const across = encoded(transposed(cells, outer), part);
  if (cells.rows === channels) return write(across, 0);
  const [run, perChannel] = [across.bytes / outer, (cells.columns / outer) * (bits / 8)];
  for (let row = 0; row < outer; row++)
    write({ at: across.at + row * run, bytes: run }, (row * channels + first) * perChannel);
}

/** How many channels one task stores. */
export function sliceSize(layout: Layout, parts: Part[]): number {
  // Rows that end in the middle of a byte cannot be written in pieces.
  const sharesBytes = parts.some(
    ({ outer = 1, packing }) => outer > 1 && (layout.channels * (packing?.bits ?? 8)) % 8 !== 0,
  );
  return sharesBytes ? layout.channels : bandSize(layout, true);
}

export interface StoreOrder {
  matrix: Matrix;
  channels: Span;
  /** The grid of these channels alone, or the scheme to fit one by. */
  how: Grid | GridScheme;
  outputs: { part: Part; sink: TensorSink }[];
}

export const storeSlice = defineTask(
  'storeQuantized',
  ({ matrix, channels, how, outputs }: StoreOrder): Loss => {
    const isAcross = matrix.outer > 1 || outputs.some(({ part }) => (part.outer ?? 1) > 1);
    let loss = NO_LOSS;
    const withWriters = (writers: TensorWriter[]): void => {
      if (writers.length < outputs.length)
        return withWriter(outputs[writers.length].sink, (writer) =>
          withWriters([...writers, writer]),
        );
      forEachBand(
        matrix,
        (band) => {
          const coded = codeBand(band, matrix, how, channels.start);
          outputs.forEach(({ part }, index) =>
            writePart(writers[index], part, coded, band.start, matrix.channels),
          );
          loss = addLoss(loss, coded);
        },
        channels,
        isAcross ? channels.count : bandSize(matrix),
      );
    };
    withWriters([]);
    return loss;
  },
);
