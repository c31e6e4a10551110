// A tensor whose rows along one axis are taken from other tensors.
import type { Pointer } from '../../compute/kernels';
import { allocateVector, CHUNK, floatsAt } from '../../compute/memory';
import type { Span } from '../../compute/spans';
import type { TensorReader } from '../reader';
import type { TensorSource } from '../types';

/** Reading this many elements for nothing costs about as much as one more read. */
const WIDEST_GAP = 2048;
const RUN_FIELDS = 3;

export interface RowDonor {
  source: TensorSource;
  /** The length of its own axis. */
  rows: number;
  /** Threes of first row here, first row in the donor and length, ordered by the first. */
  runs: Int32Array;
}

/**
 * A row is the mean of the donors that have a run over it, and zero if none has. Values keep their
 * donor's precision, so a borrowed row equals the row it came from.
 */
export interface GatheredRows {
  kind: 'gathered';
  rows: number;
  /** Consecutive elements per row: the product of the axes after this one. */
  width: number;
  donors: RowDonor[];
  /** Every row from `from` on holds these values. */
  padding?: { from: number; values: Float32Array };
}

/** Elements of a donor, and where in the span they go. */
interface Piece extends Span {
  to: number;
}

/** The runs for a list of each row's row in the donor, which is negative where it gives none. */
export function runsOf(donorRows: Int32Array): Int32Array {
  const runs: number[] = [];
  donorRows.forEach((from, row) => {
    if (from < 0) return;
    if (from > 0 && donorRows[row - 1] === from - 1) runs[runs.length - 1]++;
    else runs.push(row, from, 1);
  });
  return Int32Array.from(runs);
}

function firstRunReaching(runs: Int32Array, row: number): number {
  let [low, high] = [0, runs.length / RUN_FIELDS];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (runs[middle * RUN_FIELDS] + runs[middle * RUN_FIELDS + 2] > row) high = middle;
    else low = middle + 1;
  }
  return low * RUN_FIELDS;
}

/** The span's part of each slab, which is all the rows at one index of the axes before theirs. */
function* slabsOf(
  { rows, width }: GatheredRows,
  { start, count }: Span,
): Generator<{ slab: number; low: number; high: number; shift: number }> {
  const size = rows * width;
  for (let slab = Math.floor(start / size); slab * size < start + count; slab++) {
    const shift = slab * size - start;
    yield { slab, low: Math.max(0, -shift), high: Math.min(size, count - shift), shift };
  }
}

function piecesOf(derived: GatheredRows, { rows, runs }: RowDonor, span: Span): Piece[] {
  const { width } = derived;
  const pieces: Piece[] = [];
  for (const { slab, low, high, shift } of slabsOf(derived, span)) {
    let run = firstRunReaching(runs, Math.floor(low / width));
    for (; run < runs.length && runs[run] * width < high; run += RUN_FIELDS) {
      const first = Math.max(low, runs[run] * width);
      pieces.push({
        to: first + shift,
        start: (slab * rows + runs[run + 1] - runs[run]) * width + first,
        count: Math.min(high, (runs[run] + runs[run + 2]) * width) - first,
      });
    }
  }
  return pieces;
}

/** Pieces that lie close together in their donor share a read. */
function inReads(pieces: Piece[]): (Span & { pieces: Piece[] })[] {
  const reads: (Span & { pieces: Piece[] })[] = [];
  for (const piece of pieces.toSorted((a, b) => a.start - b.start)) {
    const last = reads.at(-1);
    const end = piece.start + piece.count;
    if (last && piece.start - last.start - last.count <= WIDEST_GAP && end - last.start <= CHUNK) {
      last.count = Math.max(last.count, end - last.start);
      last.pieces.push(piece);
    } else reads.push({ start: piece.start, count: piece.count, pieces: [piece] });
  }
  return reads;
}

function fillPadding(derived: GatheredRows, span: Span, values: Float32Array): void {
  const { padding, width } = derived;
  if (!padding) return;
  for (const { slab, low, high, shift } of slabsOf(derived, span)) {
    for (let at = Math.max(low, padding.from * width); at < high; at++)
      values[at + shift] = padding.values[slab * width + (at % width)];
  }
}

export function readGathered(
  reader: TensorReader,
  derived: GatheredRows,
  span: Span,
  out: Pointer,
): void {
  const givers = derived.donors
    .map((donor) => ({ source: donor.source, pieces: piecesOf(derived, donor, span) }))
    .filter(({ pieces }) => pieces.length > 0);
  if (givers.length === 1 && givers[0].pieces[0].count === span.count) {
    reader.read(givers[0].source, givers[0].pieces[0], out);
    return;
  }

  const scratch = allocateVector();
  const terms = new Uint16Array(span.count);
  floatsAt(out, span.count).fill(0);
  for (const { source, pieces } of givers) {
    for (const read of inReads(pieces)) {
      const given = floatsAt(reader.read(source, read, scratch), read.count);
      const means = floatsAt(out, span.count);
      for (const { to, start, count } of read.pieces) {
        for (let at = to, from = start - read.start; at < to + count; at++, from++)
          means[at] = terms[at]++ === 0 ? given[from] : means[at] + given[from];
      }
    }
  }
  const values = floatsAt(out, span.count);
  for (let at = 0; at < span.count; at++) if (terms[at] > 1) values[at] /= terms[at];
  fillPadding(derived, span, values);
}
