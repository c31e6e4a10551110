// Chooses the codes of a layer's weights on a given grid.
import type { Context } from '../../../compute/context';
import { kernels } from '../../../compute/kernels';
import { addProduct, gather, matrixOf, part, viewOf, type Matrix } from '../../../compute/linalg';
import {
  allocate,
  allocateVector,
  bytesAt,
  floatsAt,
  vectorOf,
  withScratch,
} from '../../../compute/memory';
import { pause } from '../../../compute/pause';
import { split, whole, type Span } from '../../../compute/spans';
import type { Grid } from '../grid/grid';
import type { Feedback } from './feedback';

/** Columns that are rounded one by one. What earlier blocks hand on to them is one product. */
const BLOCK = 128;
/** Channels do not affect each other, so this many at a time bound the memory. */
const BAND = 1024;

export type CodedGrid = Required<Grid>;

interface Band {
  channels: Span;
  /** The weights less their rounded values, in the order of rounding. */
  errors: Matrix<Float32Array>;
}

function roundBlock(
  { data: weights, columns: width }: Matrix<Float32Array>,
  grid: CodedGrid,
  { order, shares }: Feedback,
  { channels, errors }: Band,
  { start, count }: Span,
  shifts: Float32Array,
): void {
  const size = channels.count * count;
  const [valuesAt, scalesAt] = [allocateVector(size), allocateVector(size)];
  const [zerosAt, codesAt] = [allocate(size), allocate(size)];
  const [shiftsAt, sharesAt] = [vectorOf(shifts), allocateVector(count * count)];
  const [values, scales] = [floatsAt(valuesAt, size), floatsAt(scalesAt, size)];
  const [zeros, codes] = [bytesAt(zerosAt, size), bytesAt(codesAt, size)];
  gather(floatsAt(sharesAt, count * count), part(viewOf(shares), start, start, count, count));

  const columns = order.subarray(start, start + count);
  const isShared = grid.scales.length === 1;
  const groups = columns.map((column) => (isShared ? 0 : Math.floor(column / grid.groupSize)));
  const groupsPerRow = isShared ? 0 : Math.ceil(width / grid.groupSize);
  for (let row = 0, at = 0; row < channels.count; row++) {
    const channel = channels.start + row;
    for (let step = 0; step < count; step++, at++) {
      values[at] = weights[channel * width + columns[step]];
      scales[at] = grid.scales[channel * groupsPerRow + groups[step]];
      zeros[at] = grid.zeros[channel * groupsPerRow + groups[step]];
    }
  }
  kernels.roundWithFeedback(
    codesAt,
    valuesAt,
    shiftsAt,
    scalesAt,
    zerosAt,
    sharesAt,
    channels.count,
    count,
    grid.bits,
  );
  for (let row = 0, at = 0; row < channels.count; row++) {
    for (let step = 0; step < count; step++, at++) {
      grid.codes[(channels.start + row) * width + columns[step]] = codes[at];
      errors.data[row * width + start + step] = values[at];
    }
  }
}

/** Fills in the grid's codes for these channels. `onRounded` gets each count of weights. */
export async function roundChannels(
  context: Context,
  weights: Matrix<Float32Array>,
  grid: CodedGrid,
  feedback: Feedback,
  all: Span,
  onRounded?: (count: number) => void,
): Promise<void> {
  const width = weights.columns;
  for (const channels of split(all, BAND)) {
    const errors = matrixOf(channels.count, width, new Float32Array(channels.count * width));
    for (const block of split(whole(width), BLOCK)) {
      const shifts = new Float32Array(channels.count * block.count);
      await pause(context);
      if (block.start > 0)
        await addProduct(
          context,
          viewOf(matrixOf(channels.count, block.count, shifts)),
          part(viewOf(errors), 0, 0, channels.count, block.start),
          part(viewOf(feedback.shares), 0, block.start, block.start, block.count),
        );
      withScratch(() => roundBlock(weights, grid, feedback, { channels, errors }, block, shifts));
      onRounded?.(shifts.length);
    }
  }
}
