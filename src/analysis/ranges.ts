// One pass over a tensor: the range of each channel, and the mean and spread of all its values.
import { withReader, type TensorReader } from '../checkpoint/reader';
import { mapConcurrently, runOn, type Context } from '../compute/context';
import { kernels } from '../compute/kernels';
import { allocateVector, allocateZeroed, CHUNK, doublesAt, floatsAt } from '../compute/memory';
import { SLICE, split, whole, type Span } from '../compute/spans';
import { defineTask } from '../compute/tasks';
import type { ValueSummary } from '../protocol/model';
import { ProgressMeter } from '../protocol/progress';
import { cursorAt, type ChannelLayout } from './channels';
import { combineMoments, momentsFromSums, NO_MOMENTS, type Moments } from './moments';
import { needsFloat64, readValues, type Values } from './values';

export interface Ranges extends ValueSummary {
  /** Per channel. One with no finite value has a low of infinity and a high of minus infinity. */
  lows: Float64Array;
  highs: Float64Array;
}

interface RangeOrder {
  values: Values;
  layout: ChannelLayout;
  slice: Span;
}

interface SliceRanges {
  moments: Moments;
  zeros: number;
  lows: Float32Array | Float64Array;
  highs: Float32Array | Float64Array;
}

function scanFloat32(reader: TensorReader, { values, layout, slice }: RangeOrder): SliceRanges {
  const { channels } = layout;
  const [vector, lows, highs] = [
    allocateVector(),
    allocateVector(channels),
    allocateVector(channels),
  ];
  const sums = allocateZeroed(4 * 8);
  floatsAt(lows, channels).fill(Infinity);
  floatsAt(highs, channels).fill(-Infinity);
  let moments = NO_MOMENTS;
  for (const chunk of split(slice, CHUNK)) {
    readValues(reader, values, chunk, vector, NaN);
    const origin = floatsAt(vector, chunk.count).find(Number.isFinite) ?? 0;
    doublesAt(sums, 3).fill(0);
    kernels.finiteMoments(sums, vector, origin, chunk.count);
    const [count, sum, squares] = doublesAt(sums, 3);
    moments = combineMoments(moments, momentsFromSums(origin, count, sum, squares));
    kernels.widenRanges(lows, highs, vector, chunk.count, ...cursorAt(layout, chunk.start));
  }
  return {
    moments,
    zeros: doublesAt(sums, 4)[3],
    lows: floatsAt(lows, channels).slice(),
    highs: floatsAt(highs, channels).slice(),
  };
}

function scanFloat64(reader: TensorReader, { values, layout, slice }: RangeOrder): SliceRanges {
  const lows = new Float64Array(layout.channels).fill(Infinity);
  const highs = new Float64Array(layout.channels).fill(-Infinity);
  let [moments, zeros] = [NO_MOMENTS, 0];
  for (const chunk of split(slice, CHUNK)) {
    const exact = reader.readExact(values.source, chunk);
    const origin = exact.find(Number.isFinite) ?? 0;
    let [count, sum, squares] = [0, 0, 0];
    exact.forEach((value, offset) => {
      if (!Number.isFinite(value)) return;
      const channel = Math.floor((chunk.start + offset) / layout.inner) % layout.channels;
      lows[channel] = Math.min(lows[channel], value);
      highs[channel] = Math.max(highs[channel], value);
      count++;
      zeros += Number(value === 0);
      sum += value - origin;
      squares += (value - origin) ** 2;
    });
    moments = combineMoments(moments, momentsFromSums(origin, count, sum, squares));
  }
  return { moments, zeros, lows, highs };
}

const scanSlice = defineTask('scanRanges', (order: RangeOrder): SliceRanges =>
  withReader((reader) => (needsFloat64(order.values) ? scanFloat64 : scanFloat32)(reader, order)),
);

export async function scanRanges(
  values: Values,
  layout: ChannelLayout,
  context: Context,
  meter = new ProgressMeter('Scanning', values.source.count, context.onProgress),
): Promise<Ranges> {
  const lows = new Float64Array(layout.channels).fill(Infinity);
  const highs = new Float64Array(layout.channels).fill(-Infinity);
  let zeros = 0;
  const slices = await mapConcurrently(
    context,
    split(whole(values.source.count), SLICE),
    async (slice, inner) => {
      const found = await runOn(inner, scanSlice, { values, layout, slice });
      for (let channel = 0; channel < layout.channels; channel++) {
        lows[channel] = Math.min(lows[channel], found.lows[channel]);
        highs[channel] = Math.max(highs[channel], found.highs[channel]);
      }
      zeros += found.zeros;
      meter.advance(slice.count);
      return found.moments;
    },
  );
  const { count, mean, deviation } = slices.reduce(combineMoments, NO_MOMENTS);
  const nonFinite = values.source.count - count;
  if (count === 0)
    return { min: null, max: null, mean: null, std: null, nonFinite, zeros, lows, highs };
  const min = lows.reduce((a, b) => Math.min(a, b));
  const max = highs.reduce((a, b) => Math.max(a, b));
  return { min, max, mean, std: Math.sqrt(deviation / count), nonFinite, zeros, lows, highs };
}
