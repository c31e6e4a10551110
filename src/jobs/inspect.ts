import { channelLayout, type ChannelLayout } from '../analysis/channels';
import { histogramOf, scanHistogram } from '../analysis/histogram';
import { groupBy, placeOf } from '../analysis/modules';
import { scanRanges, type Ranges } from '../analysis/ranges';
import { channelWidths, riskOf } from '../analysis/risk';
import { roundingErrors } from '../analysis/rounding';
import { matrixOf } from '../analysis/tiles';
import { infoOf } from '../analysis/tree';
import { isRecord } from '../checkpoint/files';
import { isAdapter } from '../checkpoint/lora/contents';
import { summarizeAdapter } from '../checkpoint/lora/summary';
import { MANIFEST_KEY } from '../checkpoint/manifest';
import { NARROWING_KEY } from '../checkpoint/narrowing';
import { numericTensor } from '../checkpoint/open';
import { floatView } from '../checkpoint/quantized';
import type { Checkpoint, Tensor } from '../checkpoint/types';
import type { Context } from '../compute/context';
import { sum } from '../compute/numbers';
import { split, whole } from '../compute/spans';
import { formatList, plural } from '../protocol/format';
import type {
  ChannelView,
  ModelOverview,
  ModelSummary,
  RoundingError,
  TensorDetail,
} from '../protocol/model';
import { ProgressMeter } from '../protocol/progress';
import { formatGrid } from '../protocol/quantizedText';
import { RECIPE_METADATA_KEY, REWORK_KINDS } from '../protocol/recipe';
import { RecentCache } from './cache';
import { cacheKey } from './models';

const MODULES_SHOWN = 12;
const GRIDS_SHOWN = 4;
const RANGE_BINS = 48;

function bytesBy(
  tensors: Tensor[],
  keyOf: (tensor: Tensor) => string,
): [label: string, bytes: number][] {
  return [...groupBy(tensors, keyOf)]
    .map(([label, group]): [string, number] => [label, sum(group.map(({ bytes }) => bytes))])
    .sort((a, b) => b[1] - a[1]);
}

function describeQuantization({ tensors, quantization }: Checkpoint): string | undefined {
  if (!quantization) return undefined;
  const grids = groupBy(
    tensors.flatMap(({ quantized }) => quantized ?? []),
    formatGrid,
  );
  if (grids.size === 0) return `This model is quantized: ${quantization}.`;
  const counts = [...grids]
    .sort((a, b) => b[1].length - a[1].length)
    .map(([grid, { length }]) => `${plural(length, 'tensor')} at ${grid}`);
  return `This model is quantized: ${formatList(counts, GRIDS_SHOWN)}. Their values are shown dequantized.`;
}

export function summarize(checkpoint: Checkpoint): ModelSummary {
  const { path, label, format, config, tensors, stamps, metadata, warnings } = checkpoint;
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
    parameters: sum(floatView(checkpoint).tensors.map(({ count }) => count)),
    bytes: sum(tensors.map(({ bytes }) => bytes)),
    dtypes: bytesBy(tensors, ({ dtype }) => dtype).map(([dtype, bytes]) => ({ dtype, bytes })),
    metadata: [...metadata].filter(([key]) => key !== MANIFEST_KEY && key !== NARROWING_KEY),
    warnings,
    quantization: describeQuantization(checkpoint),
    adapter: isAdapter(checkpoint) ? summarizeAdapter(checkpoint) : checkpoint.adapted?.adapter,
  };
}

/** The steps of the recipe that a model records; none if it is not one that can be read. */
function recordedSteps({ metadata }: Checkpoint): Record<string, unknown>[] {
  try {
    const recipe: unknown = JSON.parse(metadata.get(RECIPE_METADATA_KEY) ?? '{}');
    return isRecord(recipe) && Array.isArray(recipe.steps) ? recipe.steps.filter(isRecord) : [];
  } catch {
    return [];
  }
}

export function overview(checkpoint: Checkpoint): ModelOverview {
  const modules = bytesBy(checkpoint.tensors, (tensor) => placeOf(tensor).kind).map(
    ([label, bytes]) => ({ label, bytes }),
  );
  if (modules.length > MODULES_SHOWN) {
    const rest = modules.splice(MODULES_SHOWN - 1);
    modules.push({ label: `${rest.length} others`, bytes: sum(rest.map(({ bytes }) => bytes)) });
  }
  const steps = recordedSteps(checkpoint);
  const hasOriginal = steps.some((step) =>
    ['quantize', ...REWORK_KINDS].some((kind) => kind in step),
  );
  return {
    ...summarize(checkpoint),
    modules,
    merged: steps.length > 0 && 'merge' in steps[0] && !hasOriginal,
    hasOriginal,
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
  const { min, max, mean, std, zeros } = ranges;
  const codes = checkpoint.tensors.find(({ quantized }) => quantized?.name === tensor.name);
  return {
    ...infoOf(codes ?? tensor),
    ...(codes && { shape: tensor.shape, dequantized: true }),
    min,
    max,
    mean,
    std,
    zeros,
    ...riskOf(codes?.name === name ? name : tensor.name, ranges),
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
