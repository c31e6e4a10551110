// Grids for whole matrices. A weight stands for scale * (code - zero), with codes from 0 to 2^bits - 1.
import { kernels, type Groups } from '../../../compute/kernels';
import {
  allocate,
  bytesAt,
  fillTail,
  floatsAt,
  padded,
  vectorOf,
  withScratch,
} from '../../../compute/memory';
import { split, whole, type Span } from '../../../compute/spans';
import { defineTask } from '../../../compute/tasks';
import type { Scheme } from '../../../protocol/quantize';
import { widthOf, type Layout } from '../../model/layout';
import {
  addLoss,
  allocateGrid,
  bandRanges,
  clipShares,
  fitBand,
  groupCount,
  NO_LOSS,
  restoreBand,
  roundBand,
  spanRanges,
  type BandGrid,
  type GridScheme,
  type Loss,
} from './band';
import { bandSize, forEachBand, type Band, type Matrix } from './bands';

/** A symmetric grid has its zero at 2^(bits - 1). */
export interface Grid {
  bits: number;
  /** How many of a channel's weights share a scale. */
  groupSize: number;
  /** Channel after channel, or just one for the whole tensor. */
  scales: Float32Array;
  zeros: Uint8Array;
  /** A row per channel. Absent where each weight simply takes the nearest code. */
  codes?: Uint8Array;
}

export type Range = [low: number, high: number];

function groupSizeOf({ granularity, group_size: size }: Scheme, layout: Layout): number {
  return granularity === 'group' ? size : widthOf(layout);
}

/** The part of a grid that covers these channels, as if they were all there are. */
export function sliceGrid(grid: Grid, layout: Layout, { start, count }: Span): Grid {
  const rowsOf = <T extends Float32Array | Uint8Array>(all: T): T => {
    const perRow = all.length / layout.channels;
    return all.length === 1 ? all : (all.slice(start * perRow, (start + count) * perRow) as T);
  };
  return {
    ...grid,
    scales: rowsOf(grid.scales),
    zeros: rowsOf(grid.zeros),
    codes: grid.codes && rowsOf(grid.codes),
  };
}

function loadGrid(
  { bits, groupSize, scales, zeros }: Grid,
  { start, count }: Span,
  width: number,
): BandGrid {
  const loaded = allocateGrid(bits, [count, width, groupSize]);
  const [first, length] = [start * Math.ceil(width / groupSize), groupCount(loaded.groups)];
  if (scales.length === 1) {
    floatsAt(loaded.scales, length).fill(scales[0]);
    bytesAt(loaded.zeros, length).fill(zeros[0]);
  } else {
    floatsAt(loaded.scales, length).set(scales.subarray(first, first + length));
    bytesAt(loaded.zeros, length).set(zeros.subarray(first, first + length));
  }
  return loaded;
}

function loadCodes(codes: Uint8Array, { start, count }: Span, width: number): number {
  const loaded = allocate(count * width);
  bytesAt(loaded, count * width).set(codes.subarray(start * width, (start + count) * width));
  return loaded;
}

export interface CodedBand extends BandGrid, Loss {
  codes: number;
}

/** A band on a grid: one fitted to it now, or that of the channels from `first` on. */
export function codeBand(band: Band, layout: Layout, how: Grid | GridScheme, first = 0): CodedBand {
  const width = widthOf(layout);
  const span = { start: band.start - first, count: band.count };
  const grid =
    'scales' in how
      ? loadGrid(how, span, width)
      : fitBand(band.values, [band.count, width, groupSizeOf(how, layout)], how);
  if (!('scales' in how && how.codes)) return { ...grid, ...roundBand(band.values, grid) };
  const codes = loadCodes(how.codes, span, width);
  const [change, count] = [restoreBand(codes, grid), band.count * width];
  fillTail(change, count, count);
  kernels.subtract(change, change, band.values, padded(count));
  return {
    ...grid,
    codes,
    error: kernels.dot(change, change, padded(count)),
    energy: kernels.dot(band.values, band.values, padded(count)),
  };
}

/** The lowest and the highest weight of each channel. */
export function channelRanges(matrix: Matrix): { lows: Float32Array; highs: Float32Array } {
  const [lows, highs] = [new Float32Array(matrix.channels), new Float32Array(matrix.channels)];
  forEachBand(matrix, ({ start, count, values }) => {
    const found = bandRanges(values, [count, widthOf(matrix), widthOf(matrix)]);
    lows.set(floatsAt(found[0], count), start);
    highs.set(floatsAt(found[1], count), start);
  });
  return { lows, highs };
}

export function overallRange({ lows, highs }: { lows: Float32Array; highs: Float32Array }): Range {
  return [lows.reduce((a, b) => Math.min(a, b)), highs.reduce((a, b) => Math.max(a, b))];
}

function fitOneGrid(matrix: Matrix, scheme: GridScheme, range: Range): Grid {
  const candidates = clipShares(scheme).map((share) =>
    withScratch((): Grid => {
      const { scales, zeros } = spanRanges(
        allocateGrid(scheme.bits, [1, 1, 1]),
        [vectorOf([range[0]]), vectorOf([range[1]])],
        scheme,
        share,
      );
      return {
        bits: scheme.bits,
        groupSize: widthOf(matrix),
        scales: floatsAt(scales, 1).slice(),
        zeros: bytesAt(zeros, 1).slice(),
      };
    }),
  );
  if (candidates.length === 1) return candidates[0];
  const errors = lossesOf(matrix, candidates).map(({ error }) => error);
  return candidates[errors.indexOf(Math.min(...errors))];
}

/** From the weights' ranges. `range` is the whole tensor's, where `matrix` is only a sample of it. */
export function fitGrid(matrix: Matrix, scheme: GridScheme, range?: Range): Grid {
  if (scheme.granularity === 'tensor')
    return fitOneGrid(matrix, scheme, range ?? overallRange(channelRanges(matrix)));
  const [width, groupSize] = [widthOf(matrix), groupSizeOf(scheme, matrix)];
  const perRow = groupCount([1, width, groupSize]);
  const [scales, zeros] = [
    new Float32Array(matrix.channels * perRow),
    new Uint8Array(matrix.channels * perRow),
  ];
  forEachBand(matrix, ({ start, count, values }) => {
    const groups: Groups = [count, width, groupSize];
    const fitted = fitBand(values, groups, scheme);
    scales.set(floatsAt(fitted.scales, count * perRow), start * perRow);
    zeros.set(bytesAt(fitted.zeros, count * perRow), start * perRow);
  });
  return { bits: scheme.bits, groupSize, scales, zeros };
}

export const fitGridTask = defineTask(
  'fitGrid',
  ({ matrix, scheme }: { matrix: Matrix; scheme: GridScheme }): Grid => fitGrid(matrix, scheme),
);

/** What each of several grids would cost, in one pass over the weights. */
export function lossesOf(matrix: Matrix, grids: Grid[]): Loss[] {
  const losses = grids.map(() => NO_LOSS);
  forEachBand(matrix, (band) =>
    grids.forEach((grid, index) => {
      losses[index] = addLoss(
        losses[index],
        withScratch(() => codeBand(band, matrix, grid)),
      );
    }),
  );
  return losses;
}

/** A row per channel. */
export function codesOf(matrix: Matrix, grid: Grid): Uint8Array {
  if (grid.codes) return grid.codes;
  const width = widthOf(matrix);
  const codes = new Uint8Array(matrix.channels * width);
  forEachBand(matrix, (band) => {
    const coded = codeBand(band, matrix, grid);
    codes.set(bytesAt(coded.codes, band.count * width), band.start * width);
  });
  return codes;
}

/** The values that the quantized weights stand for, a row per channel. */
export function dequantize(matrix: Matrix, grid: Grid): Float32Array {
  const [codes, width] = [codesOf(matrix, grid), widthOf(matrix)];
  const rows = new Float32Array(codes.length);
  for (const span of split(whole(matrix.channels), bandSize(matrix, false))) {
    withScratch(() => {
      const restored = restoreBand(loadCodes(codes, span, width), loadGrid(grid, span, width));
      rows.set(floatsAt(restored, span.count * width), span.start * width);
    });
  }
  return rows;
}
