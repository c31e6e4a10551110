// A few of each layer's channels, kept in memory, from which any plan's error follows at once.
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { clamp, joined, sum } from '../../compute/numbers';
import { split, whole } from '../../compute/spans';
import { widthOf } from '../../methods/model/layout';
import type { Layer, Model } from '../../methods/model/types';
import { maskOf, zerosAmong } from '../../methods/prune/masks';
import type { Loss } from '../../methods/quantize/grid/band';
import { lossBetween } from '../../methods/quantize/grid/band';
import { bandSize, matrixOf, type Matrix } from '../../methods/quantize/grid/bands';
import {
  fitGrid,
  lossesOf,
  overallRange,
  type Grid,
  type Range,
} from '../../methods/quantize/grid/grid';
import { surveySlice, type Survey } from '../../methods/quantize/grid/survey';
import { matrixIn } from '../../methods/quantize/model/draft';
import type { PlannedLayer } from '../../methods/quantize/model/types';
import { isSparse } from '../../methods/quantize/sparsity';
import { findQuantizeMethod } from '../../methods/registry';
import type { ParameterValues } from '../../protocol/methods';
import { ProgressMeter } from '../../protocol/progress';
import { applyMask } from '../../train/optimisers';
import { RecentCache } from '../cache';
import { cacheKey } from '../models';

/** Over all layers: few enough to round 24 times over, as a search for the clipping does, between two frames of a drag. */
const SAMPLED_WEIGHTS = 1 << 21;
const [FEWEST_CHANNELS, MOST_WEIGHTS] = [4, 1 << 17];

export interface Sample extends Omit<Survey, 'sample'> {
  range: Range;
  rows: Float32Array;
  matrix: Matrix;
  /** By the settings that they were found for. */
  losses: RecentCache<Loss>;
}

export type Samples = Map<string, Sample>;

const recent = new RecentCache<Samples>(3);

async function sampleLayer(
  model: Model,
  layer: Layer,
  context: Context,
  meter: ProgressMeter,
): Promise<Sample> {
  const weights = Math.min(MOST_WEIGHTS, SAMPLED_WEIGHTS / model.layers.length);
  const stride =
    Math.floor(layer.channels / clamp(weights / widthOf(layer), FEWEST_CHANNELS, Infinity)) || 1;
  const matrix = matrixIn(model, layer);
  const slices = await mapConcurrently(
    context,
    split(whole(layer.channels), bandSize(layer, true)),
    async (channels, inner) => {
      const found = await runOn(inner, surveySlice, { matrix, channels, stride });
      meter.advance(channels.count * widthOf(layer));
      return found;
    },
  );
  const rows = joined(slices.map(({ sample }) => sample));
  const ranges = {
    lows: joined(slices.map(({ lows }) => lows)),
    highs: joined(slices.map(({ highs }) => highs)),
  };
  return {
    finite: slices.every(({ finite }) => finite),
    ...ranges,
    range: overallRange(ranges),
    energy: sum(slices.map(({ energy }) => energy)),
    rows,
    matrix: matrixOf(rows, rows.length / widthOf(layer)),
    losses: new RecentCache(32),
  };
}

const pending = new Map<string, Promise<Samples>>();

/**
 * Reads the whole model the first time. An edit cancels the preview before it, so the reading goes
 * on regardless, for the next one to wait for.
 */
export function sampleModel(model: Model, { pool, onProgress }: Context): Promise<Samples> {
  const key = cacheKey(
    [model.checkpoint],
    model.folds.size,
    model.layers.map(({ name, axis }) => [name, axis]).sort(),
  );
  const reading =
    pending.get(key) ??
    recent
      .remember(key, async () => {
        const meter = new ProgressMeter(
          'Reading',
          sum(model.layers.map((layer) => layer.channels * widthOf(layer))),
          onProgress,
        );
        return new Map(
          await mapConcurrently(
            { pool },
            model.layers,
            async (layer, inner) =>
              [layer.name, await sampleLayer(model, layer, inner, meter)] as const,
          ),
        );
      })
      .finally(() => pending.delete(key));
  pending.set(key, reading);
  return reading;
}

export function sampleOf(samples: Samples, { name }: Layer): Sample {
  const sample = samples.get(name);
  if (!sample) throw new Error(`Layer "${name}" was not sampled.`);
  return sample;
}

/** The grid that the layer's method lays over these weights, which may be a sample of its own. */
export function gridOver(
  matrix: Matrix,
  { settings }: PlannedLayer,
  sample: Sample,
  parameters: ParameterValues,
): Grid {
  return (
    findQuantizeMethod(settings.method).fit?.(matrix, settings, parameters) ??
    fitGrid(matrix, settings, sample.range)
  );
}

/** For the whole layer. */
export function estimateLoss(
  layer: PlannedLayer,
  sample: Sample,
  parameters: ParameterValues,
): Loss {
  const { settings, channels } = layer;
  const key = JSON.stringify([
    settings,
    findQuantizeMethod(settings.method).parameters.map(({ name }) => parameters[name]),
  ]);
  const known = sample.losses.get(key);
  if (known) return known;
  const { rows } = sample;
  const left = isSparse(layer)
    ? applyMask(rows.slice(), maskOf(rows, zerosAmong(rows.length, settings.sparsity ?? 0)))
    : rows;
  const matrix = matrixOf(left, sample.matrix.channels);
  const [rounding] = lossesOf(matrix, [gridOver(matrix, layer, sample, parameters)]);
  const zeroed = left === rows ? 0 : lossBetween(left, rows).error;
  const [error, energy] = [rounding.error + zeroed, rounding.energy + zeroed];
  // Under one scale every weight is off alike; under their own, the channels are off in proportion.
  const growth =
    settings.granularity === 'tensor' || energy === 0
      ? channels / sample.matrix.channels
      : sample.energy / energy;
  return sample.losses.set(key, { error: error * growth, energy: sample.energy });
}
