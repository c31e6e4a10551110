// Which layers hurt the output most when they alone are rounded.
import { stampOf, statIfPresent } from '../../checkpoint/files';
import type { Context } from '../../compute/context';
import { batchesOf } from '../../data/batches';
import { relativeError } from '../../methods/quantize/grid/band';
import { inStoredOrder } from '../../methods/quantize/grid/bands';
import { dequantize } from '../../methods/quantize/grid/grid';
import { matrixIn } from '../../methods/quantize/model/draft';
import type { PlannedLayer } from '../../methods/quantize/model/types';
import { InputError } from '../../protocol/errors';
import { ProgressMeter } from '../../protocol/progress';
import type { Sensitivity } from '../../protocol/quantize';
import { RecentCache } from '../cache';
import { cacheKey } from '../models';
import { nonFiniteError } from '../running/finite';
import { checkMemory, COPIES } from '../running/memory';
import { DATA_OPTIONS } from '../running/options';
import { openExamples } from '../running/split';
import { thinOut } from './examples';
import { atBits } from './outcome';
import type { QuantizePlan } from './plan';
import { withProber, type Prober } from './prober';
import { estimateLoss, gridOver, sampleModel, sampleOf, type Samples } from './samples';

/** Low enough that the damage stands clear of float32's noise, and high enough that the model still works. */
const PROBE_BITS = 4;
const USUAL_SCAN = { examples: 32, texts: 64, tokens: 4096 };
const LAYERS_CHARTED = 16;

/** Trials of one model on one set of examples, remembered across edits of the plan. */
export interface Trials {
  plan: QuantizePlan;
  samples: Samples;
  examples: number;
  measure: Sensitivity['measure'];
  /** With just these layers rounded, by their weights alone. */
  damage(layers: PlannedLayer[]): Promise<number>;
}

const remembered = new RecentCache<Map<string, number>>(4);

export async function withTrials<T>(
  plan: QuantizePlan,
  seed: number,
  context: Context,
  work: (trials: Trials) => Promise<T>,
): Promise<T> {
  const { model, runnable, parameters } = plan;
  const { calibration } = await openExamples(plan, true, seed);
  if (!calibration || !runnable || !model.prepared)
    throw new InputError(
      'The plan',
      'Damage is measured on examples, and it has none.',
      'Give it data; labels are not needed.',
    );
  checkMemory(model.checkpoint, COPIES.comparing);
  const samples = await sampleModel(model, context);
  const broken = plan.layers.filter((layer) => !sampleOf(samples, layer).finite);
  if (broken.length > 0) throw nonFiniteError(model, broken);

  const examples = await thinOut(calibration, parameters.scan_samples, USUAL_SCAN);
  const stamps = examples.data.files
    .map((file) => [file, statIfPresent(file)] as const)
    .map(([file, stats]) => [file, stats && stampOf(stats)]);
  const key = cacheKey(
    [model.checkpoint],
    model.folds.size,
    stamps,
    examples.indices,
    DATA_OPTIONS.map(({ name }) => parameters[name]),
  );
  const known = await remembered.remember(key, () => new Map());
  const ownParameters = plan.methods.flatMap(([method]) =>
    method.parameters.map(({ name }) => parameters[name]),
  );
  const rounded = (layer: PlannedLayer): [string, Float32Array] => {
    const matrix = matrixIn(model, layer);
    return [
      layer.name,
      inStoredOrder(
        dequantize(matrix, gridOver(matrix, layer, sampleOf(samples, layer), parameters)),
        layer,
      ),
    ];
  };
  const damage = async (prober: Prober, layers: PlannedLayer[]): Promise<number> => {
    const trial = JSON.stringify([
      ownParameters,
      layers.map(({ name, settings }) => [name, settings]),
    ]);
    const found = known.get(trial) ?? (await prober.damage(new Map(layers.map(rounded))));
    known.set(trial, found);
    return found;
  };
  return withProber(
    model,
    model.prepared.graph,
    runnable.task,
    await batchesOf(examples),
    context,
    (prober) =>
      work({
        plan,
        samples,
        examples: examples.indices.length,
        measure: prober.measure,
        damage: (layers) => damage(prober, layers),
      }),
  );
}

export async function scanLayers(
  { plan, samples, examples, measure, damage }: Trials,
  context: Context,
): Promise<Sensitivity> {
  const meter = new ProgressMeter('Scanning', plan.layers.length, context.onProgress);
  const found: (Sensitivity['layers'][0] & { module: string })[] = [];
  for (const layer of plan.layers.map((planned) => atBits(planned, PROBE_BITS))) {
    const error = relativeError(estimateLoss(layer, sampleOf(samples, layer), plan.parameters));
    found.push({ name: layer.name, module: layer.module, damage: await damage([layer]), error });
    meter.advance(1);
  }
  const worst = found.sort((a, b) => b.damage - a.damage).slice(0, LAYERS_CHARTED);
  return {
    measure,
    samples: examples,
    bits: PROBE_BITS,
    layers: found.map(({ name, damage, error }) => ({ name, damage, error })),
    chart: {
      kind: 'bars',
      title: 'Most sensitive layers',
      axis: `${measure}, with this layer alone at ${PROBE_BITS} bits`,
      format: 'number',
      labels: worst.map(({ module }) => module),
      values: worst.map((layer) => layer.damage),
    },
  };
}

export function scanSensitivity(
  plan: QuantizePlan,
  seed: number,
  context: Context,
): Promise<Sensitivity> {
  return withTrials(plan, seed, context, (trials) => scanLayers(trials, context));
}
