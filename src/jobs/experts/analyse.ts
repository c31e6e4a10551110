// Reports on the experts inside a mixture-of-experts model, and makes a dense model of it.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { changedError } from '../../checkpoint/files';
import { storedBytes } from '../../checkpoint/layout';
import { isUnchanged } from '../../checkpoint/open';
import { floatView } from '../../checkpoint/quantized';
import {
  checkDestination,
  destinationOf,
  REPORT_FILE,
  writeAtomically,
} from '../../checkpoint/staging';
import type { Checkpoint } from '../../checkpoint/types';
import type { Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import { InputError } from '../../protocol/errors';
import type { ExpertsReport, ExpertsRequest, ExpertsRunReport } from '../../protocol/experts';
import { REPORT_VERSION } from '../../protocol/merge';
import { ProgressMeter } from '../../protocol/progress';
import { guardInputs } from '../inputGuard';
import { openModel } from '../models';
import { bargainOver, continues, workOf, type BargainedLayer } from './bargaining';
import { denseBase, sharedBase, ZERO_BASE, type LayerBase } from './baseExpert';
import { planDenseModel, shapesOf } from './densePlan';
import { DenseWriter } from './denseWriter';
import { chartsOf, figuresOf } from './figures';
import { findSparseLayers, type SparseLayer } from './find';
import { optionsOf, type ExpertOptions } from './options';
import { denseModelWarnings, notesOn, warningsOn } from './remarks';

interface Study {
  model: Checkpoint;
  dense?: Checkpoint;
  layers: SparseLayer[];
  /** Each layer's own, which propagation uses only to start from. */
  bases: LayerBase[];
  options: ExpertOptions;
}

async function openStudy(request: ExpertsRequest): Promise<Study> {
  const options = optionsOf(request);
  const model = await openModel(request.model);
  const dense = request.base === undefined ? undefined : await openModel(request.base);
  const layers = findSparseLayers(floatView(model));
  const bases = layers.map((layer) => {
    if (dense) return denseBase(floatView(dense), layer);
    return options.shared_base ? sharedBase(floatView(model), layer) : ZERO_BASE;
  });
  return { model, dense, layers, bases, options };
}

function inputsOf({ model, dense }: Study): Checkpoint[] {
  return dense ? [model, dense] : [model];
}

async function walkLayers(
  { layers, bases, options }: Study,
  meter: ProgressMeter,
  context: Context,
  writer?: DenseWriter,
): Promise<BargainedLayer[]> {
  const done: BargainedLayer[] = [];
  let propagated: LayerBase | undefined;
  for (const [index, layer] of layers.entries()) {
    const follows = index > 0 && continues(layers[index - 1], layer);
    const base = (follows && options.form === 'propagated' && propagated) || bases[index];
    const reused = follows && options.bargain === 'first_layer' ? done[index - 1] : undefined;
    done.push(await bargainOver(layer, base, reused, meter, context));
    propagated = await writer?.writeLayer(done[index], base, meter, context);
  }
  return done;
}

function reportOf(study: Study, bargained: BargainedLayer[]): ExpertsReport {
  const { model, dense, layers, options } = study;
  const changed = inputsOf(study).find((input) => !isUnchanged(input));
  if (changed) throw changedError(changed.path);
  const figures = bargained.map(figuresOf);
  const notes = notesOn(layers, figures, options);
  return {
    weightsmith: REPORT_VERSION,
    kind: 'experts',
    model: model.path,
    base: dense?.path ?? null,
    parameters: options,
    layers: figures,
    notes,
    warnings: [
      ...inputsOf(study).flatMap(({ warnings }) => warnings),
      ...warningsOn(figures, options),
    ],
    charts: chartsOf(bargained, figures, notes),
  };
}

async function writeDenseModel(
  study: Study,
  out: string,
  force: boolean,
  context: Context,
): Promise<Omit<ExpertsRunReport, 'seconds'>> {
  const { model, layers, options } = study;
  const destination = destinationOf(out, force);
  if (destination.kind !== 'folder') {
    throw new InputError(
      destination.path,
      'A dense model needs a config of its own, so it is written as a folder.',
      'Name a folder.',
    );
  }
  const plan = planDenseModel(model, layers, options);
  const inputs = inputsOf(study).flatMap(({ stamps }) => [...stamps.keys()]);
  checkDestination(destination, inputs);
  const checkInputs = guardInputs(inputs);
  const shapes = shapesOf(plan);
  const weights = sum(shapes.map(({ shape }) => elementCount(shape)));
  const bytes = sum(shapes.map(storedBytes));
  const work =
    2 * sum(layers.map(workOf)) + sum([...plan.copied.values()].map(({ count }) => count));

  return writeAtomically(destination, bytes, context.signal, async (folder, scratch) => {
    const meter = new ProgressMeter('Merging experts', work, context.onProgress);
    const writer = new DenseWriter(plan, options, folder, scratch);
    const bargained = await walkLayers(study, meter, context, writer);
    await writer.writeRest(model, meter, context);
    checkInputs();
    const report = reportOf(study, bargained);
    report.dense = { modelType: plan.modelType, weights, dropped: plan.dropped };
    report.notes.push(...plan.notes);
    report.warnings.push(...plan.warnings, ...denseModelWarnings(report.layers, options));
    writeFileSync(join(folder, REPORT_FILE), `${JSON.stringify(report)}\n`);
    return { ...report, output: destination.path, bytes };
  });
}

async function compareExperts(study: Study, context: Context): Promise<ExpertsReport> {
  const work = sum(study.layers.map(workOf));
  const meter = new ProgressMeter('Comparing experts', work, context.onProgress);
  return reportOf(study, await walkLayers(study, meter, context));
}

export async function analyseExperts(
  request: ExpertsRequest,
  context: Context,
): Promise<ExpertsRunReport> {
  const started = performance.now();
  context.pool.warmUp?.();
  const study = await openStudy(request);
  const report = await (request.out === undefined
    ? compareExperts(study, context)
    : writeDenseModel(study, request.out, request.force ?? false, context));
  return { ...report, seconds: (performance.now() - started) / 1000 };
}
