import { withReader } from '../checkpoint/reader';
import { mapConcurrently, runOn, type Context } from '../compute/context';
import { kernels } from '../compute/kernels';
import { allocateVector, allocateZeroed, CHUNK, wordsAt } from '../compute/memory';
import { addInto, clamp } from '../compute/numbers';
import { SLICE, split, whole, type Span } from '../compute/spans';
import { defineTask } from '../compute/tasks';
import type { Histogram } from '../protocol/model';
import { ProgressMeter } from '../protocol/progress';
import { needsFloat64, readValues, type Values } from './values';

const VALUE_BINS = 128;
/** Room for the bins and one more for non-finite values, as a power of two for masking. */
const COUNTERS = 256;

/** Bins values that are already in memory. */
export function histogramOf(
  values: Float64Array,
  min: number,
  max: number,
  bins: number,
): Histogram {
  const counts = new Array<number>(bins).fill(0);
  for (const value of values) {
    const place = max > min ? (value / 2 - min / 2) / (max / 2 - min / 2) : 0;
    if (Number.isFinite(value)) counts[clamp(Math.floor(place * bins), 0, bins - 1)]++;
  }
  return { min, max, counts };
}

interface HistogramOrder {
  values: Values;
  min: number;
  max: number;
  slice: Span;
}

const binSlice = defineTask('binValues', ({ values, min, max, slice }: HistogramOrder): number[] =>
  withReader((reader) => {
    const [vector, counters] = [allocateVector(), allocateZeroed(COUNTERS * 4)];
    const counts: number[] = [];
    for (const chunk of split(slice, CHUNK)) {
      if (needsFloat64(values)) {
        addInto(
          counts,
          histogramOf(reader.readExact(values.source, chunk), min, max, VALUE_BINS).counts,
        );
      } else {
        kernels.binValues(
          vector,
          readValues(reader, values, chunk, vector),
          min,
          max,
          VALUE_BINS,
          chunk.count,
        );
        kernels.countDigits(counters, vector, chunk.count, 0, 0, 0, COUNTERS - 1);
      }
    }
    addInto(counts, wordsAt(counters, VALUE_BINS));
    return counts;
  }),
);

export async function scanHistogram(
  values: Values,
  min: number,
  max: number,
  context: Context,
  meter = new ProgressMeter('Scanning', values.source.count, context.onProgress),
): Promise<Histogram> {
  const counts = new Array<number>(VALUE_BINS).fill(0);
  await mapConcurrently(context, split(whole(values.source.count), SLICE), async (slice, inner) => {
    addInto(counts, await runOn(inner, binSlice, { values, min, max, slice }));
    meter.advance(slice.count);
  });
  return { min, max, counts };
}
