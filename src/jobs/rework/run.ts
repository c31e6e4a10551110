// Runs a pruning, distillation or adaptation, writes its result, and measures that.
import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { openCheckpoint } from '../../checkpoint/open';
import type { Destination } from '../../checkpoint/staging';
import type { Checkpoint } from '../../checkpoint/types';
import type { Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import type { Reworked } from '../../methods/rework';
import { sampleFeeds } from '../../methods/training/trainee';
import type { CurveChart } from '../../protocol/charts';
import { formatBytes, formatPercent } from '../../protocol/format';
import { REPORT_VERSION } from '../../protocol/merge';
import { NOTABLE_SPARSITY } from '../../protocol/model';
import type { Latency } from '../../protocol/quantize';
import type { Recipe } from '../../protocol/recipe';
import type { Footprint, ReworkedLayer, ReworkReport } from '../../protocol/rework';
import { forecastOf, secondsOf } from '../learning/forecast';
import { Journal } from '../learning/journal';
import { noPlaceFor, writeParts } from '../learning/parts';
import { openModel } from '../models';
import { checkFinite } from '../running/finite';
import { stampsOf } from '../running/stamps';
import { loadResult, measureAccuracy, measureLatency, writtenPredictor } from '../running/trial';
import type { Lineage, Writing } from '../writing';
import { bulkOf, changesShapes, footprintOf } from './footprint';
import { planRework, type ReworkOrder, type ReworkPlan } from './plan';
import { untieIfParted, writeReworked } from './write';

export function journalOf(
  { kind, step, seed, inputs }: ReworkPlan,
  lineage: Lineage = stampsOf,
): Journal {
  return new Journal([kind, step, seed, lineage(inputs)]);
}

export function forecastFor(
  { method, course: { cost, caution } }: ReworkPlan,
  journal: Journal,
): string | undefined {
  const time = cost && forecastOf(method.title, secondsOf(cost), journal.finishedStages());
  return [time, caution].filter(Boolean).join(' ') || undefined;
}

/** Weights that lie on a grid go through plain rounding, which changes none and stores them as codes. */
async function write(
  path: string,
  plan: ReworkPlan,
  reworked: Reworked,
  recipe: Recipe,
  context: Context,
  scratch: string,
): Promise<void> {
  const destination = { ...plan.destination, force: false };
  if (!reworked.rounding || plan.format !== 'onnx')
    return writeReworked(path, destination.kind === 'folder', plan, reworked, recipe, context);
  const unrounded = join(scratch, 'unrounded');
  mkdirSync(unrounded, { recursive: true });
  await writeReworked(unrounded, true, plan, reworked, recipe, context);
  const { prepareQuantization } = await import('../quantize/run');
  const parameters = {
    ...reworked.rounding.parameters,
    format: 'qdq',
    fold_batch_norm: false,
    latency: false,
  };
  const step = { ...reworked.rounding, method: 'rtn', parameters };
  const rounding = await prepareQuantization(
    step,
    // What is worked out from a model is cached under the identity that only this gives it.
    await openModel(unrounded),
    recipe,
    destination,
    context,
  );
  await rounding.write(path, context, `${scratch}-rounding`);
  rmSync(unrounded, { recursive: true });
}

/** A graph of its own is run even where it is not timed, so that a broken one is never put in place. */
async function tryOut(
  written: Checkpoint,
  plan: ReworkPlan,
  notes: string[],
  context: Context,
): Promise<Latency | undefined> {
  const { source, host, parameters, test } = plan;
  const isTimed = parameters.latency ?? changesShapes(plan);
  if (!source.runnable || !source.trainee || !host.runnable || !host.trainee) return undefined;
  if (!isTimed && !changesShapes(plan) && plan.format === host.runnable.checkpoint.format)
    return undefined;
  const [ours, theirs] = await Promise.all(
    [host.trainee, source.trainee].map((each) =>
      sampleFeeds({ ...each, examples: test ?? each.examples }, parameters.latency_batch),
    ),
  );
  const [feeds, threads, reference] = [{ ...ours, ...theirs }, context.pool.size, source.runnable];
  const session =
    written.format === 'onnx'
      ? await loadResult(written.path, host.runnable, { feeds, isTimed }, threads)
      : await (await writtenPredictor(written.path, host.runnable)).start(threads);
  return session.use(async () =>
    isTimed ? measureLatency(session, reference, feeds, context, notes) : undefined,
  );
}

function layerCharts(layers: ReworkedLayer[], after: Footprint): CurveChart[] {
  const along = (
    title: string,
    label: string,
    of: (layer: ReworkedLayer) => number,
  ): CurveChart => ({
    kind: 'curve',
    title,
    x: { label: 'Layer, from the first', format: 'number' },
    y: { label, format: 'percent' },
    series: [{ label, points: layers.map((layer, at) => [at + 1, of(layer), layer.module]) }],
  });
  const left = ({ shape, sourceShape }: ReworkedLayer): number =>
    elementCount(shape ?? sourceShape) / elementCount(sourceShape);
  return [
    ...(after.sparsity > NOTABLE_SPARSITY
      ? [along('Sparsity by layer', 'Weights that are zero', (x) => x.sparsity ?? 0)]
      : []),
    ...(layers.some((x) => left(x) < 1)
      ? [along('What is left of each layer', 'Share of its weights', left)]
      : []),
  ];
}

function noteOnZeros(before: Footprint, after: Footprint): string[] {
  if (after.sparsity <= NOTABLE_SPARSITY) return [];
  return [
    `${formatPercent(after.sparsity)} of the layers' weights are zero. Scattered zeros save no time, and no space until the file is compressed: gzip takes it to ${formatBytes(after.compressedBytes)}, and the original to ${formatBytes(before.compressedBytes)}.`,
  ];
}

/** The diff of such a model shows no error at all, since it compares the channels that are left. */
function warningOfBareCut(plan: ReworkPlan, { narrowing }: Reworked, { steps }: Recipe): string[] {
  const isMended = plan.source.trainee?.examples ?? steps.some((step) => 'distill' in step);
  if (!narrowing || isMended || plan.test) return [];
  return [
    'Removing channels without any training can cost most of the accuracy. Give data and recovery_steps, or distill into the result.',
  ];
}

async function rework(
  plan: ReworkPlan,
  journal: Journal,
  recipe: Recipe,
  ...[path, context, scratch]: Parameters<Writing['write']>
): Promise<ReworkReport> {
  const { kind, method, model, student, source, host, parameters, test } = plan;
  for (const { subject } of new Set([source, host]))
    await checkFinite(subject.model, subject.layers, context);
  const reworked = await journal.unlessDiverged(
    plan.course.run((...what) => journal.stage(scratch, ...what)),
  );
  await write(path, plan, reworked, recipe, context, scratch);
  const written = await openCheckpoint(path);
  const notes = [...(reworked.notes ?? []), ...plan.notes, ...untieIfParted(written, plan)];
  if (reworked.files && plan.destination.kind === 'folder') writeParts(path, reworked.files);
  else if (reworked.files) notes.push(noPlaceFor(reworked.files));

  const latency = await tryOut(written, plan, notes, context);
  const shapes = reworked.narrowing?.graph.weights;
  const bulk = await bulkOf(plan, source, context);
  const before = await footprintOf(model, source.subject.layers, bulk(), context);
  const after = await footprintOf(
    written,
    host.subject.layers,
    (student ? await bulkOf(plan, host, context) : bulk)(shapes),
    context,
  );
  const layers = host.subject.layers.map(({ name, module, shape }, at) => ({
    name,
    module,
    sourceShape: shape,
    shape: shapes?.get(name) ?? shape,
    sparsity: after.sparsities[at],
  }));
  return {
    weightsmith: REPORT_VERSION,
    kind,
    method: method.id,
    model: model.path,
    student: student?.path,
    format: plan.format,
    parameters,
    recipe,
    layers,
    before: before.footprint,
    after: after.footprint,
    bytes: after.footprint.bytes,
    charts: [...(reworked.charts ?? []), ...layerCharts(layers, after.footprint)],
    notes: [...noteOnZeros(before.footprint, after.footprint), ...notes],
    warnings: [
      ...model.warnings,
      ...(student?.warnings ?? []),
      ...(reworked.warnings ?? []),
      ...warningOfBareCut(plan, reworked, recipe),
    ],
    accuracy:
      test &&
      source.runnable &&
      (await measureAccuracy(
        written.path,
        source.runnable,
        test,
        parameters.test_samples,
        context,
        host.runnable,
      )),
    latency,
    learning: reworked.figures,
  };
}

export async function prepareRework(
  order: ReworkOrder & { destination: Destination },
  recipe: Recipe,
  context: Context,
  lineage?: Lineage,
): Promise<Writing> {
  const plan = await planRework(order, context);
  const journal = journalOf(plan, lineage);
  const [template, learned] = [plan.student ?? plan.model, plan.source.trainee?.examples];
  return {
    bytes: sum(
      template.tensors.map(({ count, bytes }) =>
        plan.format === 'onnx' ? Math.max(bytes, 4 * count) : bytes,
      ),
    ),
    forecast: forecastFor(plan, journal),
    seconds: plan.course.cost && secondsOf(plan.course.cost),
    resumes: plan.course.cost !== undefined,
    inputs: [...plan.inputs, ...(plan.test?.data.files ?? [])],
    template,
    format: plan.format,
    examples: { learned: learned && [learned], test: plan.test && [plan.test] },
    write: (...where) => rework(plan, journal, recipe, ...where),
    finish: () => journal.discard(),
  };
}
