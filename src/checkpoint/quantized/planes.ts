// A rectangle of a stored matrix as float32, whatever it is packed in.
import { decode } from '../../compute/codec';
import { dtypeInfo } from '../../compute/dtypes';
import { kernels, type Pointer } from '../../compute/kernels';
import { allocate, bytesAt, floatsAt, vectorOf, withScratch, wordsAt } from '../../compute/memory';
import { split, whole, type Span } from '../../compute/spans';
import type { TensorSource } from '../types';
import type { Packing, Plane } from './coding';

export interface ByteReader {
  readBytes(source: TensorSource, start: number, into: Uint8Array): void;
}

export interface Rectangle {
  rows: Span;
  columns: Span;
}

const LONGEST_READ = 1 << 18;
/** Reading over a gap of this many bytes costs about as much as another system call. */
const WIDEST_GAP = 4096;

type Decoder = (out: Pointer, stored: Pointer, count: number, firstBit: number) => void;

/** The table of a narrow type is set up once, since a rectangle may have many short rows. */
function decoderOf({ stored: { dtype }, packing }: Plane): Decoder {
  const { bits, value } = packing
    ? {
        bits: packing.bits,
        value: (field: number) => packing.levels?.[field] ?? field - packing.offset,
      }
    : dtypeInfo(dtype);
  if (!packing && dtype === 'F32') {
    // Nothing is allocated while rows are decoded, so this view stays valid.
    const memory = new Uint8Array(kernels.memory.buffer);
    return (out, stored, count) => void memory.copyWithin(out, stored, stored + count * 4);
  }
  if (!value) return (out, stored, count) => decode(dtype, out, stored, count);
  const table = vectorOf(new Float32Array(1 << bits).map((_, code) => value(code)));
  return (out, stored, count, firstBit) =>
    kernels.decodeTable(out, stored, count, bits, firstBit, table);
}

function readAlongRows(
  reader: ByteReader,
  plane: Plane,
  width: number,
  { rows, columns }: Rectangle,
  out: Pointer,
): void {
  const bits = plane.packing?.bits ?? dtypeInfo(plane.stored.dtype).bits;
  const rowBits = plane.packing?.rowBits ?? width * bits;
  const wantedBits = columns.count * bits;
  const atOnce =
    rowBits - wantedBits > 8 * WIDEST_GAP
      ? 1
      : Math.max(1, Math.min(rows.count, Math.floor((8 * LONGEST_READ) / rowBits)));
  const buffer = allocate(Math.ceil(((atOnce - 1) * rowBits + wantedBits) / 8) + 1);
  const decodeRun = decoderOf(plane);
  for (const group of split(rows, atOnce)) {
    const start = group.start * rowBits + columns.start * bits;
    const firstBit = start % 8;
    const length = Math.ceil((firstBit + (group.count - 1) * rowBits + wantedBits) / 8);
    reader.readBytes(plane.stored, Math.floor(start / 8), bytesAt(buffer, length));
    const target = out + (group.start - rows.start) * columns.count * 4;
    if (wantedBits === rowBits) {
      decodeRun(target, buffer, group.count * columns.count, firstBit);
      continue;
    }
    for (let row = 0, bit = firstBit; row < group.count; row++, bit += rowBits)
      decodeRun(target + row * columns.count * 4, buffer + (bit >>> 3), columns.count, bit & 7);
  }
}

function readDownColumns(
  reader: ByteReader,
  stored: TensorSource,
  { bits, offset }: Packing,
  width: number,
  { rows, columns }: Rectangle,
  out: Pointer,
): void {
  const firstWord = Math.floor((rows.start * bits) / 32);
  const wordCount = (Math.ceil(((rows.start + rows.count) * bits) / 32) - firstWord) * width;
  const buffer = allocate(wordCount * 4);
  reader.readBytes(stored, firstWord * width * 4, bytesAt(buffer, wordCount * 4));
  const [words, values] = [wordsAt(buffer, wordCount), floatsAt(out, rows.count * columns.count)];
  for (let row = 0; row < rows.count; row++) {
    const bit = (rows.start + row) * bits - firstWord * 32;
    const shift = bit & 31;
    for (let column = 0; column < columns.count; column++) {
      const at = (bit >>> 5) * width + columns.start + column;
      const carried = shift + bits > 32 ? words[at + width] << (32 - shift) : 0;
      values[row * columns.count + column] =
        (((words[at] >>> shift) | carried) & ((1 << bits) - 1)) - offset;
    }
  }
}

/** Row after row to `out`. The plane has `width` columns. */
export function readRectangle(
  reader: ByteReader,
  plane: Plane,
  width: number,
  rectangle: Rectangle,
  out: Pointer,
): void {
  const { stored, packing } = plane;
  withScratch(() =>
    packing && packing.rowBits === undefined
      ? readDownColumns(reader, stored, packing, width, rectangle, out)
      : readAlongRows(reader, plane, width, rectangle, out),
  );
}

/** Consecutive elements of an unpacked tensor, in memory of the caller's scratch. */
export function readRun(reader: ByteReader, stored: TensorSource, columns: Span): Pointer {
  const out = allocate(columns.count * 4);
  readRectangle(reader, { stored }, stored.count, { rows: whole(1), columns }, out);
  return out;
}
