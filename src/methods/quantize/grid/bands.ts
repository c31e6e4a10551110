// A weight tensor as a matrix with a row per output channel, read a band of rows at a time.
import { withReader, type TensorReader } from '../../../checkpoint/reader';
import type { TensorSource } from '../../../checkpoint/types';
import { kernels, type Pointer } from '../../../compute/kernels';
import { allocateVector, CHUNK, fillTail, floatsAt, withScratch } from '../../../compute/memory';
import { split, whole, type Span } from '../../../compute/spans';
import { sourceOf, widthOf, type Layout } from '../../model/layout';

/** Plain data, so it can be sent to a thread. */
export interface Matrix extends Layout {
  source: TensorSource;
}

/** The channels from `start` on, a row each. */
export interface Band extends Span {
  values: Pointer;
}

/** Bands start at multiples of this, where codes of any width start on a 32-bit word. */
const BAND_STEP = 32;
/** Small enough to stay in the cache. */
const NARROW_BAND = 4 * CHUNK;
/** Channels that lie across the rows of a file cost a read or write per row and band. */
const WIDE_BAND = 64 * CHUNK;

/** `values` hold a row per channel. */
export function matrixOf(values: Float32Array, channels: number): Matrix {
  return { source: sourceOf(values), outer: 1, channels, inner: values.length / channels };
}

/** How many channels go into a band, or with `wide` into a thread's task. */
export function bandSize(layout: Layout, wide = layout.outer > 1): number {
  const fitting = (wide ? WIDE_BAND : NARROW_BAND) / widthOf(layout);
  if (fitting >= layout.channels) return layout.channels;
  return Math.max(1, Math.floor(fitting / BAND_STEP)) * BAND_STEP;
}

function readRun(reader: TensorReader, source: TensorSource, run: Span, out: Pointer): void {
  for (const chunk of split(run, CHUNK))
    reader.read(source, chunk, out + (chunk.start - run.start) * 4);
}

function readBand(reader: TensorReader, matrix: Matrix, band: Band): void {
  const { source, outer, channels, inner } = matrix;
  const run = band.count * inner;
  if (outer === 1)
    return readRun(reader, source, { start: band.start * inner, count: run }, band.values);
  const stripRows = Math.min(outer, Math.ceil(NARROW_BAND / run / 16) * 16);
  const strip = allocateVector(stripRows * run);
  for (const { start, count } of split(whole(outer), stripRows)) {
    if (band.count === channels)
      readRun(reader, source, { start: start * run, count: count * run }, strip);
    else
      for (let row = 0; row < count; row++)
        readRun(
          reader,
          source,
          { start: ((start + row) * channels + band.start) * inner, count: run },
          strip + row * run * 4,
        );
    kernels.transpose(band.values + start * inner * 4, outer, strip, count, band.count, inner * 4);
  }
}

/** What `visit` allocates is freed after each band. The values are padded with zeros. */
export function forEachBand(
  matrix: Matrix,
  visit: (band: Band) => void,
  channels = whole(matrix.channels),
  size = bandSize(matrix),
): void {
  withReader((reader) => {
    const values = allocateVector(Math.min(size, channels.count) * widthOf(matrix));
    for (const span of split(channels, size)) {
      withScratch(() => readBand(reader, matrix, { ...span, values }));
      fillTail(values, span.count * widthOf(matrix), span.count * widthOf(matrix));
      withScratch(() => visit({ ...span, values }));
    }
  });
}

/** A row for each channel, or for each of those given in ascending order. */
export function readRows(matrix: Matrix, channels?: number[]): Float32Array {
  const width = widthOf(matrix);
  const rows = new Float32Array((channels?.length ?? matrix.channels) * width);
  let filled = 0;
  const take = ({ start, count, values }: Band): void => {
    for (let channel; (channel = channels ? channels[filled] : filled) < start + count; filled++)
      rows.set(floatsAt(values + (channel - start) * width * 4, width), filled * width);
  };
  if (channels && matrix.outer === 1)
    for (const start of channels) forEachBand(matrix, take, { start, count: 1 });
  else forEachBand(matrix, take);
  return rows;
}

/** The reverse of `readRows`. */
export function inStoredOrder(
  rows: Float32Array,
  { outer, channels, inner }: Layout,
): Float32Array {
  if (outer === 1) return rows;
  return withScratch(() => {
    const [from, to] = [allocateVector(rows.length), allocateVector(rows.length)];
    floatsAt(from, rows.length).set(rows);
    kernels.transpose(to, channels, from, channels, outer, inner * 4);
    return floatsAt(to, rows.length).slice();
  });
}
