// What plain symmetric quantization would do to a tensor's weights.
import { withReader } from '../checkpoint/reader';
import type { TensorSource } from '../checkpoint/types';
import { mapConcurrently, runOn, type Context } from '../compute/context';
import { kernels } from '../compute/kernels';
import { allocateVector, CHUNK, floatsAt, vectorOf } from '../compute/memory';
import { sum } from '../compute/numbers';
import { SLICE, split, whole, type Span } from '../compute/spans';
import { defineTask } from '../compute/tasks';
import type { RoundingError } from '../protocol/model';
import { cursorAt, type ChannelLayout } from './channels';
import type { Ranges } from './ranges';
import type { Values } from './values';

const BIT_WIDTHS = [8, 4];

interface RoundingOrder {
  source: TensorSource;
  layout: ChannelLayout;
  /** The largest magnitude of each channel, and of all. */
  channelLimits: Float32Array;
  limit: number;
  slice: Span;
}

/** Returns squared errors. */
const roundSlice = defineTask('roundingErrors', (order: RoundingOrder): RoundingError[] =>
  withReader((reader) => {
    const [vector, byTensor, byChannel] = [allocateVector(), allocateVector(), allocateVector()];
    const channelLimits = vectorOf(order.channelLimits);
    floatsAt(byTensor, CHUNK).fill(order.limit);
    const errors = BIT_WIDTHS.map((bits) => ({ bits, perTensor: 0, perChannel: 0 }));
    for (const chunk of split(order.slice, CHUNK)) {
      reader.read(order.source, chunk, vector);
      kernels.spreadChannels(
        byChannel,
        channelLimits,
        chunk.count,
        ...cursorAt(order.layout, chunk.start),
      );
      for (const error of errors) {
        const levels = 2 ** (error.bits - 1) - 1;
        error.perTensor += kernels.roundingError(vector, byTensor, levels, chunk.count);
        error.perChannel += kernels.roundingError(vector, byChannel, levels, chunk.count);
      }
    }
    return errors;
  }),
);

export async function roundingErrors(
  { source }: Values,
  layout: ChannelLayout,
  ranges: Ranges,
  context: Context,
): Promise<RoundingError[]> {
  const channelLimits = Float32Array.from(ranges.lows, (low, channel) =>
    Math.max(-low, ranges.highs[channel]),
  );
  const limit = Math.max(-(ranges.min ?? 0), ranges.max ?? 0);
  const slices = await mapConcurrently(context, split(whole(source.count), SLICE), (slice, inner) =>
    runOn(inner, roundSlice, { source, layout, channelLimits, limit, slice }),
  );
  const energy =
    (source.count - ranges.nonFinite) * ((ranges.std ?? 0) ** 2 + (ranges.mean ?? 0) ** 2);
  const relative = (squares: number[]): number =>
    energy > 0 ? Math.sqrt(sum(squares) / energy) : 0;
  return BIT_WIDTHS.map((bits, index) => ({
    bits,
    perTensor: relative(slices.map((errors) => errors[index].perTensor)),
    perChannel: relative(slices.map((errors) => errors[index].perChannel)),
  }));
}
