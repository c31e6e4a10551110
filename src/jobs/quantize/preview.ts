// What the plan editor shows of a plan that has not run.
import { histogramOf } from '../../analysis/histogram';
import { spreadOf } from '../../analysis/risk';
import { destinationOf } from '../../checkpoint/staging';
import type { Context } from '../../compute/context';
import { split, whole } from '../../compute/spans';
import { widthOf } from '../../methods/model/layout';
import { addLoss, NO_LOSS, relativeError } from '../../methods/quantize/grid/band';
import { matrixOf, readRows, type Matrix } from '../../methods/quantize/grid/bands';
import { channelRanges, type Grid } from '../../methods/quantize/grid/grid';
import { matrixIn } from '../../methods/quantize/model/draft';
import { findQuantizeMethod } from '../../methods/registry';
import type { PlanRequest } from '../../protocol/api';
import { InputError } from '../../protocol/errors';
import type { LayerGrid, QuantizePreview } from '../../protocol/quantize';
import { standInFor } from '../auto/standIn';
import { RecentCache } from '../cache';
import { cacheKey, openModel } from '../models';
import { nonFiniteError } from '../running/finite';
import type { Entry } from './entries';
import { expectedBytes, outcomeOf, widthsOf } from './outcome';
import { planQuantization, type QuantizePlan } from './plan';
import { estimateLoss, gridOver, sampleModel, sampleOf, type Sample } from './samples';

const VALUE_BINS = 192;
const MOST_BARS = 512;
/** A layer up to this size is drawn from all of its weights, and a larger one from some channels. */
const MOST_DRAWN = 1 << 19;
const STARVED_BELOW = 4;

export async function planOf({ step, out = 'quantized' }: PlanRequest): Promise<QuantizePlan> {
  if (step.model === undefined)
    throw new InputError('The plan', 'It names no model.', 'Add "model" to its quantize step.');
  return planQuantization(
    standInFor('quantize', step),
    await openModel(step.model),
    destinationOf(out, false),
    {
      draft: true,
    },
  );
}

const spreads = new WeakMap<Sample, number | null>();

export async function previewQuantization(
  request: PlanRequest,
  context: Context,
): Promise<QuantizePreview> {
  const plan = await planOf(request);
  const samples = await sampleModel(plan.model, context);
  const broken = plan.layers.filter((layer) => !sampleOf(samples, layer).finite);
  if (broken.length > 0) plan.warnings.push(nonFiniteError(plan.model, broken).message);
  if (plan.parameters.size_mb !== undefined)
    plan.notes.push('size_mb chooses the bits when the plan runs; these are the bits before that.');
  let total = NO_LOSS;
  const outcome = outcomeOf(plan, ({ layer, planned }) => {
    const sample = sampleOf(samples, layer);
    const loss =
      planned && sample.finite ? estimateLoss(planned, sample, plan.parameters) : NO_LOSS;
    total = addLoss(total, loss);
    if (!spreads.has(sample))
      spreads.set(
        sample,
        sample.finite
          ? spreadOf(
              Float64Array.from(sample.highs, (high, channel) => high - sample.lows[channel]),
            )
          : null,
      );
    return { error: relativeError(loss), spread: spreads.get(sample) };
  });
  const matches = plan.matches.map((layers) => layers.map(({ name }) => name));
  return {
    ...outcome,
    error: relativeError(total),
    bytes: expectedBytes(plan),
    leastBytes: expectedBytes({
      ...plan,
      layers: plan.layers.map((layer) => widthsOf(plan, layer)[0]),
    }),
    formats: plan.possible,
    matches,
  };
}

interface Drawn {
  rows: Float32Array;
  matrix: Matrix;
  /** How many of the layer's channels each row stands for. */
  stride: number;
}

const drawnLayers = new RecentCache<Drawn>(8);

/** Of each run of neighbouring channels, the one with the widest range, so that no outlier is missed. */
function drawnRows(
  { model }: QuantizePlan,
  { layer }: Entry,
  { lows, highs }: Sample,
): Promise<Drawn> {
  return drawnLayers.remember(
    cacheKey([model.checkpoint], layer.name, model.folds.has(layer.name)),
    () => {
      const width = widthOf(layer);
      const stride = Math.max(
        Math.ceil((layer.channels * width) / MOST_DRAWN),
        Math.ceil(layer.channels / MOST_BARS),
      );
      const widest = [...split(whole(layer.channels), stride)].map(({ start, count }) => {
        const widths = highs
          .slice(start, start + count)
          .map((high, offset) => high - lows[start + offset]);
        return start + widths.indexOf(Math.max(...widths));
      });
      const rows = readRows(matrixIn(model, layer), widest);
      return { rows, stride, matrix: matrixOf(rows, widest.length) };
    },
  );
}

function describeGrid(
  { bits, scales, zeros, groupSize }: Grid,
  { rows, matrix, stride }: Drawn,
  sample: Sample,
): LayerGrid['grid'] {
  const [count, width] = [2 ** bits, widthOf(matrix)];
  const groups = Math.ceil(width / groupSize);
  const levelOf = (group: number, code: number): number =>
    scales[group % scales.length] * (code - zeros[group % scales.length]);
  const ranges = channelRanges(matrix);
  const [low, high]: number[][] = [[], []];
  let [clipped, starved] = [0, 0];
  for (let row = 0; row < matrix.channels; row++) {
    let widest = row * groups;
    for (let group = widest, column = 0; column < width; group++) {
      const step = scales[group % scales.length];
      const [least, most] = [levelOf(group, 0) - step / 2, levelOf(group, count - 1) + step / 2];
      if (step > scales[widest % scales.length]) widest = group;
      for (const end = Math.min(width, column + groupSize); column < end; column++)
        clipped += Number(rows[row * width + column] < least || rows[row * width + column] > most);
    }
    low.push(levelOf(widest, 0));
    high.push(levelOf(widest, count - 1));
    const span = ranges.highs[row] - ranges.lows[row];
    if (span > 0 && span < Math.min(STARVED_BELOW - 1, count / 4) * scales[widest % scales.length])
      starved += stride;
  }
  // One scale can be held against every channel, not only those that are drawn.
  if (scales.length === 1)
    starved = sample.highs.filter(
      (most, channel) =>
        most > sample.lows[channel] &&
        most - sample.lows[channel] < Math.min(STARVED_BELOW - 1, count / 4) * scales[0],
    ).length;
  const typical = scales.indexOf(scales.toSorted()[scales.length >> 1]);
  return {
    low,
    high,
    count,
    levels: Array.from({ length: count }, (_, code) => levelOf(typical, code)),
    clipped: clipped / rows.length,
    starved,
  };
}

export async function layerGrid(
  request: PlanRequest & { layer: string },
  context: Context,
): Promise<LayerGrid> {
  const plan = await planOf(request);
  const entry = plan.entries.find(({ layer }) => layer.name === request.layer);
  if (!entry)
    throw new InputError(
      plan.model.checkpoint.path,
      `It has no layer "${request.layer}".`,
      'Choose one from the table.',
    );
  const { layer, planned } = entry;
  const sample = sampleOf(await sampleModel(plan.model, context), layer);
  if (!sample.finite) throw nonFiniteError(plan.model, [layer]);
  const drawn = await drawnRows(plan, entry, sample);
  const bars = [...split(whole(layer.channels), drawn.stride)];
  return {
    name: layer.name,
    channels: layer.channels,
    perBar: drawn.stride,
    min: bars.map(({ start, count }) => Math.min(...sample.lows.subarray(start, start + count))),
    max: bars.map(({ start, count }) => Math.max(...sample.highs.subarray(start, start + count))),
    histogram: histogramOf(
      Float64Array.from(drawn.stride === 1 ? drawn.rows : sample.rows),
      ...sample.range,
      VALUE_BINS,
    ),
    grid: planned
      ? describeGrid(gridOver(drawn.matrix, planned, sample, plan.parameters), drawn, sample)
      : null,
    charts:
      (planned &&
        findQuantizeMethod(planned.settings.method).draw?.(
          drawn.matrix,
          planned.settings,
          plan.parameters,
        )) ??
      [],
  };
}
