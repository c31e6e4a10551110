// Weights with an adapter's change, computed as they are read.
import type { Pointer } from '../../compute/kernels';
import { lowRankKernels } from '../../compute/lowRank';
import { allocateVector, CHUNK, floatsAt, withScratch } from '../../compute/memory';
import { split, whole, type Span } from '../../compute/spans';
import type { TensorReader } from '../reader';
import type { TensorSource } from '../types';

/** A matrix that is used as it is stored, or turned. */
export interface Factor {
  source: TensorSource;
  transposed: boolean;
}

/** Adds scale * left * right to a tensor, seen as rows of `columns` elements. */
export interface LowRankChange {
  /** The same only for the same change of the same files. */
  key: string;
  columns: number;
  rank: number;
  scale: number;
  left: Factor;
  right: Factor;
  /** DoRA: the length that each row or each column is then given. */
  lengths?: { source: TensorSource; of: 'rows' | 'columns' };
}

export interface AdaptedWeights {
  kind: 'adapted';
  base: TensorSource;
  /** Absent for a tensor that only poses as another type, and keeps its precision. */
  change?: LowRankChange;
}

const CACHED_BYTES = 16 << 20;
const cache = new Map<string, Float32Array>();
let cachedBytes = 0;

/** Per thread. The oldest values make room, but the newest stays whatever its size. */
function remembered(key: string, compute: () => Float32Array): Float32Array {
  const known = cache.get(key);
  if (known) return known;
  const values = compute();
  for (const [oldKey, { byteLength }] of cache) {
    if (cachedBytes + values.byteLength <= CACHED_BYTES) break;
    cache.delete(oldKey);
    cachedBytes -= byteLength;
  }
  cache.set(key, values);
  cachedBytes += values.byteLength;
  return values;
}

/** A span of any length. */
function readLong(
  reader: TensorReader,
  source: TensorSource,
  span: Span,
  out = allocateVector(span.count),
): Pointer {
  for (const chunk of split(span, CHUNK))
    reader.read(source, chunk, out + (chunk.start - span.start) * 4);
  return out;
}

/** As `rank` rows. */
function rightFactor(reader: TensorReader, change: LowRankChange): Float32Array {
  const { key, right, rank, columns } = change;
  return remembered(key, () =>
    withScratch(() => {
      const { count } = right.source;
      const stored = floatsAt(readLong(reader, right.source, whole(count)), count);
      if (!right.transposed) return stored.slice();
      const turned = new Float32Array(count);
      for (let column = 0; column < columns; column++)
        for (let term = 0; term < rank; term++)
          turned[term * columns + column] = stored[column * rank + term];
      return turned;
    }),
  );
}

function leftRows(
  reader: TensorReader,
  { left: { source, transposed }, rank }: LowRankChange,
  { start, count }: Span,
): { first: Pointer; rowStep: number; rankStep: number } {
  if (!transposed) {
    const first = readLong(reader, source, { start: start * rank, count: count * rank });
    return { first, rowStep: rank, rankStep: 1 };
  }
  // One more vector's worth, because reading pads each run.
  const first = allocateVector(count * rank + 16);
  for (let term = 0; term < rank; term++) {
    const run = { start: (term * source.count) / rank + start, count };
    readLong(reader, source, run, first + term * count * 4);
  }
  return { first, rowStep: 1, rankStep: count };
}

function rowsOf({ start, count }: Span, columns: number): Span {
  const first = Math.floor(start / columns);
  return { start: first, count: Math.ceil((start + count) / columns) - first };
}

function addChange(reader: TensorReader, change: LowRankChange, span: Span, out: Pointer): void {
  const { columns, rank, scale } = change;
  const rows = rowsOf(span, columns);
  const { first, rowStep, rankStep } = leftRows(reader, change, rows);
  const values = rightFactor(reader, change);
  const right = allocateVector(values.length);
  floatsAt(right, values.length).set(values);
  // The end of a row, whole rows, and the start of a row.
  for (let done = 0; done < span.count;) {
    const at = span.start + done;
    const column = at % columns;
    const width = Math.min(columns - column, span.count - done);
    const height = width === columns ? Math.floor((span.count - done) / columns) : 1;
    lowRankKernels.addLowRank(
      out + done * 4,
      height,
      width,
      first + (Math.floor(at / columns) - rows.start) * rowStep * 4,
      rowStep,
      rankStep,
      right + column * 4,
      columns,
      rank,
      scale,
    );
    done += height * width;
  }
}

/** What takes each column to its length. This is the one case that reads the whole tensor first. */
function columnFactors(
  reader: TensorReader,
  base: TensorSource,
  change: LowRankChange,
  lengths: TensorSource,
): Float32Array {
  const { key, columns } = change;
  return remembered(`${key} columns`, () => {
    const squares = new Float64Array(columns);
    for (const chunk of split(whole(base.count), CHUNK)) {
      withScratch(() => {
        const vector = readLong(reader, base, chunk);
        addChange(reader, change, chunk, vector);
        const values = floatsAt(vector, chunk.count);
        for (let at = 0, column = chunk.start % columns; at < values.length; at++) {
          squares[column] += values[at] * values[at];
          if (++column === columns) column = 0;
        }
      });
    }
    return floatsAt(readLong(reader, lengths, whole(columns)), columns).map(
      (length, column) => length / Math.sqrt(squares[column]),
    );
  });
}

export function readAdapted(
  reader: TensorReader,
  { base, change }: AdaptedWeights,
  span: Span,
  out: Pointer,
): void {
  if (change?.lengths?.of === 'rows') {
    const { columns, lengths } = change;
    const rows = rowsOf(span, columns);
    const band = { start: rows.start * columns, count: rows.count * columns };
    const values = readLong(reader, base, band);
    addChange(reader, change, band, values);
    const wanted = readLong(reader, lengths.source, rows);
    lowRankKernels.setRowLengths(values, rows.count, columns, wanted);
    floatsAt(out, span.count).set(floatsAt(values + (span.start - band.start) * 4, span.count));
    return;
  }
  reader.read(base, span, out);
  if (!change) return;
  addChange(reader, change, span, out);
  if (!change.lengths) return;
  const factors = columnFactors(reader, base, change, change.lengths.source);
  const values = floatsAt(out, span.count);
  for (let at = 0, column = span.start % factors.length; at < values.length; at++) {
    values[at] *= factors[column];
    if (++column === factors.length) column = 0;
  }
}
