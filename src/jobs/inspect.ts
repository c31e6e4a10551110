import { channelLayout, type ChannelLayout } from '../analysis/channels';
import { histogramOf, scanHistogram } from '../analysis/histogram';
import { groupBy, placeOf } from '../analysis/modules';
import { scanRanges, type Ranges } from '../analysis/ranges';
import { channelWidths, riskOf } from '../analysis/risk';
import { roundingErrors } from '../analysis/rounding';
import { matrixOf } from '../analysis/tiles';
import { infoOf } from '../analysis/tree';
import { numericTensor } from '../checkpoint/open';
import type { Checkpoint, Tensor } from '../checkpoint/types';
import type { Context } from '../compute/context';
import { split, sum, whole } from '../compute/spans';
import type {
  ChannelView,
  ModelOverview,
  ModelSummary,
  RoundingError,
  TensorDetail,
} from '../protocol/model';
import { ProgressMeter } from '../protocol/progress';
import { RECIPE_METADATA_KEY } from '../protocol/recipe';
import { RecentCache } from './cache';
import { cacheKey } from './models';

const MODULES_SHOWN = 12;
const RANGE_BINS = 48;

function bytesBy(
  tensors: Tensor[],
  keyOf: (tensor: Tensor) => string,
): [label: string, bytes: number][] {
  return [...groupBy(tensors, keyOf)]
    .map(([label, group]): [string, number] => [label, sum(group.map(({ bytes }) => bytes))])
    .sort((a, b) => b[1] - a[1]);
}

export function summarize({
  path,
  label,
  format,
  config,
  tensors,
  stamps,
  metadata,
  warnings,
}: Checkpoint): ModelSummary {
  const architecture: unknown = Array.isArray(config?.architectures)
    ? config.architectures[0]
    : (config?.model_type ?? config?.architecture);
  return {
    path,
    label,
    format,
    architecture: typeof architecture === 'string' ? architecture : undefined,
    fileCount: stamps.size,
    tensorCount: tensors.length,
    parameters: sum(tensors.map(({ count }) => count)),
    bytes: sum(tensors.map(({ bytes }) => bytes)),
    dtypes: bytesBy(tensors, ({ dtype }) => dtype).map(([dtype, bytes]) => ({ dtype, bytes })),
    metadata: [...metadata],
    warnings,
  };
}

export function overview(checkpoint: Checkpoint): ModelOverview {
  const modules = bytesBy(checkpoint.tensors, (tensor) => placeOf(tensor).kind).map(
    ([label, bytes]) => ({ label, bytes }),
  );
  if (modules.length > MODULES_SHOWN) {
    const rest = modules.splice(MODULES_SHOWN - 1);
    modules.push({ label: `${rest.length} others`, bytes: sum(rest.map(({ bytes }) => bytes)) });
  }
  return {
    ...summarize(checkpoint),
    modules,
    merged: checkpoint.metadata.has(RECIPE_METADATA_KEY),
  };
}

const recentRanges = new RecentCache<Ranges>(4);

function rangesOf(
  checkpoint: Checkpoint,
  tensor: Tensor,
  context: Context,
  meter?: ProgressMeter,
): Promise<Ranges> {
  return recentRanges.remember(cacheKey([checkpoint], tensor.name), () =>
    scanRanges({ source: tensor.source() }, channelLayout(tensor), context, meter),
  );
}

function channelView(
  { axis, channels }: ChannelLayout,
  ranges: Ranges,
  mostBars: number,
): ChannelView {
  const perBar = Math.max(1, Math.ceil(channels / mostBars));
  const bars = [...split(whole(channels), perBar)];
  const extremes = (
    values: Float64Array,
    pick: (a: number, b: number) => number,
  ): (number | null)[] =>
    bars.map(({ start, count }) => {
      let extreme = values[start];
      for (let channel = start + 1; channel < start + count; channel++)
        extreme = pick(extreme, values[channel]);
      return Number.isFinite(extreme) ? extreme : null;
    });
  const widths = channelWidths(ranges);
  const widest = widths.reduce(
    (best, width, channel) => (width > widths[best] ? channel : best),
    0,
  );
  return {
    axis,
    count: channels,
    perBar,
    min: extremes(ranges.lows, Math.min),
    max: extremes(ranges.highs, Math.max),
    ranges: histogramOf(widths, 0, Math.max(0, widths[widest] ?? 0), RANGE_BINS),
    widest,
  };
}

/** With `mostBars`, neighbouring channels are folded together until they are no more than that. */
export async function tensorDetail(
  checkpoint: Checkpoint,
  name: string,
  context: Context,
  mostBars = Infinity,
): Promise<TensorDetail> {
  const tensor = numericTensor(checkpoint, name);
  const meter = new ProgressMeter('Scanning', 2 * tensor.count, context.onProgress);
  const ranges = await rangesOf(checkpoint, tensor, context, meter);
  const { min, max, mean, std } = ranges;
  return {
    ...infoOf(tensor),
    min,
    max,
    mean,
    std,
    ...riskOf(tensor.name, ranges),
    channels: channelView(channelLayout(tensor), ranges, mostBars),
    histogram: await scanHistogram({ source: tensor.source() }, min ?? 0, max ?? 0, context, meter),
    matrix: matrixOf(tensor.shape),
  };
}

export async function tensorRounding(
  checkpoint: Checkpoint,
  name: string,
  context: Context,
): Promise<RoundingError[]> {
  const tensor = numericTensor(checkpoint, name);
  const ranges = await rangesOf(checkpoint, tensor, context);
  return roundingErrors({ source: tensor.source() }, channelLayout(tensor), ranges, context);
}
