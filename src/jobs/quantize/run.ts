import { statSync } from 'node:fs';
import { join } from 'node:path';
import { changedError } from '../../checkpoint/files';
import { ONNX_FILE } from '../../checkpoint/locate';
import { isUnchanged } from '../../checkpoint/open';
import type { Destination } from '../../checkpoint/staging';
import type { Checkpoint } from '../../checkpoint/types';
import type { Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import { hasRuntime } from '../../compute/runtime';
import { madeUpFeeds, takesSmallInputs } from '../../graph/madeUp';
import { parameterError } from '../../methods/parameters';
import { addLoss, NO_LOSS, relativeError } from '../../methods/quantize/grid/band';
import type { Learned } from '../../methods/quantize/learned/course';
import { calibrateActivations } from '../../methods/quantize/model/activations';
import { correctBiases } from '../../methods/quantize/model/biasCorrection';
import { Draft, type Example } from '../../methods/quantize/model/draft';
import { isSparse, thinLayers } from '../../methods/quantize/sparsity';
import type { Chart } from '../../protocol/charts';
import { formatBytes, plural } from '../../protocol/format';
import { REPORT_VERSION } from '../../protocol/merge';
import type { LayerOutcome, QuantizeReport } from '../../protocol/quantize';
import type { QuantizeStep, Recipe } from '../../protocol/recipe';
import { compressedBytes } from '../compressed';
import { noPlaceFor, writeParts } from '../learning/parts';
import { checkFinite } from '../running/finite';
import { checkMemory, COPIES } from '../running/memory';
import type { Split } from '../running/split';
import { copySideFiles } from '../sideFiles';
import type { Writing } from '../writing';
import type { Learning } from './learning';
import { expectedBytes, outcomeOf } from './outcome';
import { planQuantization, type QuantizePlan } from './plan';
import { warningsOfLostZeros } from './pruned';
import { writeDraft } from './write';

const LAYERS_CHARTED = 12;
/** Timing a larger model unasked would take longer than quantizing it. */
const ALWAYS_TIMED_BYTES = 100e6;

/** Lets the methods, and the calibration around them, decide whatever needs more than rounding. */
export async function decide(
  plan: QuantizePlan,
  examples: Example[],
  seed: number,
  context: Context,
  train?: (draft: Draft) => Promise<void>,
): Promise<Draft> {
  const { model, layers, methods, calibrated, parameters } = plan;
  const draft = new Draft(model, layers, examples, seed, context);
  await thinLayers(draft);
  if (calibrated.length > 0)
    await calibrateActivations(draft, calibrated, {
      ...parameters,
      activation_bits: parameters.activation_bits ?? 8,
    });
  for (const [method, own] of methods) {
    await method.pickExamples?.(draft, parameters);
    await method.run?.(draft, own, parameters);
  }
  await train?.(draft);
  if (parameters.bias_correction) await correctBiases(draft);
  if (examples.length > 0)
    draft.notes.push(`Calibrated on ${plural(draft.examples.length, 'example')}.`);
  return draft;
}

function errorChart(layers: LayerOutcome[]): Chart[] {
  const worst = layers
    .filter(({ settings }) => settings)
    .sort((a, b) => b.error - a.error)
    .slice(0, LAYERS_CHARTED);
  const chart = {
    kind: 'bars',
    title: 'Layers with the largest weight error',
    axis: 'Relative error',
    format: 'percent',
  } as const;
  return worst.length > 0
    ? [
        {
          ...chart,
          labels: worst.map(({ module }) => module),
          values: worst.map(({ error }) => error),
        },
      ]
    : [];
}

/** Loads an ONNX result before it is put in place, and measures whatever there is data for. */
async function tryOut(
  output: string,
  plan: QuantizePlan,
  { calibration, test }: Split,
  sourceBytes: number,
  context: Context,
): Promise<Pick<QuantizeReport, 'accuracy' | 'latency'>> {
  const { runnable, parameters, container, notes } = plan;
  if (!runnable) return {};
  if (container === 'onnx' && !test && !(await hasRuntime())) {
    plan.warnings.push(
      'onnxruntime does not load on this machine, so the result was not tried out.',
    );
    return {};
  }
  const { loadResult, measureAccuracy, measureLatency } = await import('../running/trial');
  let latency: QuantizeReport['latency'];
  if (container === 'onnx') {
    const examples = test ?? calibration;
    const [batch] = examples
      ? await (
          await import('../../data/batches')
        ).batchesOf({ ...examples, indices: examples.indices.slice(0, 1) })
      : [];
    context.onProgress?.({ stage: 'Loading the result', fraction: 0 });
    // On the CPU a float16 graph is no yardstick, and some crash the runtime.
    const { format, tensors } = runnable.checkpoint;
    const isHalf = format === 'onnx' && tensors.some(({ dtype }) => dtype === 'F16');
    const feeds = batch?.feeds;
    const isWanted =
      parameters.latency ?? (feeds !== undefined || (sourceBytes < ALWAYS_TIMED_BYTES && !isHalf));
    const isTimed = isWanted && (feeds !== undefined || takesSmallInputs(runnable));
    if (isWanted && !isTimed)
      notes.push(
        'Its inputs are too large to make up, so it was not timed. Give it data for that.',
      );
    const result = await loadResult(output, runnable, { feeds, isTimed }, context.pool.size);
    latency = await result.use(async () =>
      isTimed
        ? measureLatency(result, runnable, feeds ?? madeUpFeeds(runnable), context, notes)
        : undefined,
    );
  }
  return {
    latency,
    accuracy:
      test && (await measureAccuracy(output, runnable, test, parameters.test_samples, context)),
  };
}

interface Order {
  destination: Destination;
  plan: QuantizePlan;
  split: Split;
  recipe: Recipe;
  learning?: Learning;
}

async function quantize(
  { destination, plan: asked, split, recipe, learning }: Order,
  path: string,
  context: Context,
  scratch: string,
): Promise<QuantizeReport> {
  const { checkpoint } = asked.model;
  const [isFolder, seed] = [destination.kind === 'folder', recipe.seed ?? 0];
  await checkFinite(asked.model, asked.layers, context);
  const budget = asked.parameters.size_mb;
  const fit =
    budget === undefined
      ? undefined
      : await (await import('./budget')).fitPlan(asked, destination, budget, seed, context);
  const plan = fit?.plan ?? asked;
  const examples =
    plan.learns && split.calibration
      ? await (
          await import('./examples')
        ).calibrationExamples(split.calibration, plan.parameters.samples)
      : [];
  let learned: Learned | undefined;
  const draft = await decide(plan, examples, seed, context, async (decided) => {
    learned = await learning?.run(decided, scratch);
  });

  if (isFolder) copySideFiles(checkpoint, path);
  const { losses, files } = await writeDraft(path, isFolder, plan, draft, recipe);
  const output = isFolder && plan.container === 'onnx' ? join(path, ONNX_FILE) : path;
  if (plan.container === 'onnx') files.add(output);
  const bytes = sum([...files].map((file) => statSync(file).size));
  const compressed = plan.layers.some(isSparse)
    ? await compressedBytes([...files], context)
    : undefined;
  if (compressed) plan.notes.push(`gzip takes it to ${formatBytes(compressed)}.`);
  await learned?.review?.(split.test);
  if (learned?.files && isFolder) writeParts(path, learned.files);
  else if (learned?.files) draft.notes.push(noPlaceFor(learned.files));
  plan.notes.push(...draft.notes);
  plan.warnings.push(...draft.warnings, ...(await warningsOfLostZeros(plan, context)));
  if (budget !== undefined && bytes > budget * 1e6)
    plan.warnings.push(
      `What the method adds takes the result to ${formatBytes(bytes)}, over the budget.`,
    );

  const outcome = outcomeOf(plan, ({ layer: { name } }) => ({
    error: relativeError(losses.get(name) ?? NO_LOSS),
    charts: draft.layerCharts.get(name),
  }));
  const measured = await tryOut(output, plan, split, outcome.sourceBytes, context);
  if (learned && plan.container === 'onnx') {
    const { exportGap, gapWarnings } = await import('./learning');
    const gap = await exportGap(output, draft, learned);
    learned.figures.exportGap = gap;
    plan.warnings.push(...gapWarnings(gap));
  }
  if (!isUnchanged(checkpoint)) throw changedError(checkpoint.path);
  const error = relativeError([...losses.values()].reduce(addLoss, NO_LOSS));
  const charts = [...draft.charts, ...(fit?.charts ?? []), ...errorChart(outcome.layers)];
  return {
    weightsmith: REPORT_VERSION,
    kind: 'quantize',
    ...outcome,
    error,
    bytes,
    compressedBytes: compressed,
    recipe,
    charts,
    ...measured,
    learning: learned?.figures,
  };
}

/** Checks all that can be checked from headers, and opens the data. */
export async function prepareQuantization(
  step: QuantizeStep,
  checkpoint: Checkpoint,
  recipe: Recipe,
  destination: Destination,
  context: Context,
): Promise<Writing> {
  const plan = await planQuantization(step, checkpoint, destination);
  const megabytes = plan.parameters.size_mb;
  if (megabytes !== undefined && plan.learned)
    throw parameterError(
      'size_mb',
      `${plan.learned.title} needs to know each layer's bits before it starts.`,
      'Fit the plan to the size in the plan editor, which writes the bits as rules.',
    );
  if (megabytes !== undefined) (await import('./budget')).checkBudget(plan, megabytes * 1e6);
  const hasData = (step.data ?? step.test_data) !== undefined;
  const split = hasData
    ? await (
        await import('../running/split')
      ).openExamples(
        plan,
        plan.needsData !== undefined || plan.learned !== undefined,
        recipe.seed ?? 0,
      )
    : {};
  if (hasData) checkMemory(checkpoint, COPIES.comparing);
  const learning =
    plan.learned &&
    (await (
      await import('./learning')
    ).prepareLearning(plan, plan.learned, split.calibration, recipe.seed ?? 0, context));
  return {
    forecast: learning?.forecast,
    seconds: learning?.seconds,
    resumes: learning !== undefined,
    finish: learning?.finish,
    bytes: expectedBytes(plan),
    inputs: [
      ...checkpoint.stamps.keys(),
      ...(plan.runnable?.graphFiles ?? []),
      ...[split.calibration, split.test].flatMap((each) => each?.data.files ?? []),
    ],
    template: checkpoint,
    examples: { test: split.test && [split.test] },
    write: (...where) => quantize({ destination, plan, split, recipe, learning }, ...where),
  };
}
