// Turns a bundle into something that runs without Weightsmith.
import { cpSync, existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { carryTensor } from '../../checkpoint/copy';
import { sinkOf, type Sinks } from '../../checkpoint/layout';
import { ONNX_FILE } from '../../checkpoint/locate';
import { layOutOnnx } from '../../checkpoint/onnx/write';
import { layOutSafetensors, WEIGHTS_FILE } from '../../checkpoint/safetensors/write';
import {
  checkDestination,
  destinationOf,
  REPORT_FILE,
  writeAtomically,
  type Destination,
} from '../../checkpoint/staging';
import type { TensorSource } from '../../checkpoint/types';
import { runOn, type Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import { inlinePool } from '../../compute/pool';
import { bytesOf } from '../../graph/elementTypes';
import { layOutGraph } from '../../graph/export';
import { InputError } from '../../protocol/errors';
import {
  EXPORT_VERSION,
  type BundleExportReport,
  type BundleExportRequest,
} from '../../protocol/learned';
import { ProgressMeter } from '../../protocol/progress';
import { RECIPE_METADATA_KEY } from '../../protocol/recipe';
import { guardInputs } from '../inputGuard';
import { HEADS_FOLDER } from '../merge/output';
import { openModel } from '../models';
import { copySideFiles } from '../sideFiles';
import { openBundle, type Bundle } from './open';
import { routedGraph } from './routedGraph';

/** Under this key, a routed graph lists the experts that its output `expert` counts. */
const EXPERTS_KEY = 'weightsmith.experts';

function inMemory(tensor: string, data: Float32Array): TensorSource {
  return {
    tensor,
    path: '',
    dtype: 'F32',
    count: data.length,
    storage: { bytes: bytesOf({ data }) },
  };
}

function write(context: Context, sinks: Sinks, name: string, source: TensorSource): Promise<void> {
  return runOn({ ...context, pool: inlinePool }, carryTensor, {
    source,
    sink: sinkOf(sinks, name),
  });
}

async function writeRouted(path: string, bundle: Bundle, context: Context): Promise<void> {
  const { graph, weights } = routedGraph(bundle);
  const tensors = [...graph.weights].map(([name, shape]) => ({
    name,
    shape,
    dtype: 'F32' as const,
  }));
  const names = JSON.stringify(bundle.experts.map(({ name }) => name));
  const sinks = layOutGraph(path, graph, tensors, new Map([[EXPERTS_KEY, names]]));
  for (const [name, values] of weights) await write(context, sinks, name, inMemory(name, values));
}

/** The first-pass model, with the merge of these experts for its merged weights. */
async function writeStatic(
  path: string,
  { model, base, assembler, facts }: Bundle,
  selected: number[],
  context: Context,
): Promise<void> {
  const metadata = new Map(model.metadata);
  metadata.delete(RECIPE_METADATA_KEY);
  const sinks =
    model.format === 'onnx'
      ? layOutOnnx(path, model, model.tensors, new Map([[RECIPE_METADATA_KEY, undefined]]))
      : layOutSafetensors(path, model.tensors, metadata);
  const copies = new Map(facts.copies);
  const meter = new ProgressMeter('Merging', model.tensors.length, context.onProgress);
  for (const tensor of model.tensors.filter(({ bytes }) => bytes > 0)) {
    const name = copies.get(tensor.name) ?? tensor.name;
    const source = base.tensors.has(name)
      ? inMemory(name, await assembler.merge(context, name, selected))
      : tensor.source();
    await write(context, sinks, tensor.name, source);
    meter.advance(1);
  }
}

function selectionOf(
  { experts, model }: Bundle,
  names: string[],
  { path, kind }: Destination,
): number[] {
  const format = names.length > 0 ? model.format : 'onnx';
  if (kind !== 'folder' && kind !== format)
    throw new InputError(
      path,
      names.length > 0 ? `The bundle's models are ${format}.` : 'A routed graph is an ONNX model.',
      `End the output in .${format}, or name a folder.${names.length > 0 ? '' : ' For a static checkpoint, choose experts.'}`,
    );
  const known = experts.map(({ name }) => name);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown === undefined) return known.flatMap((name, at) => (names.includes(name) ? at : []));
  throw new InputError(
    model.folder,
    `It has no expert "${unknown}".`,
    `Choose from ${known.join(', ')}.`,
  );
}

export async function exportBundle(
  request: BundleExportRequest,
  context: Context,
): Promise<BundleExportReport> {
  const started = performance.now();
  const bundle = await openBundle(await openModel(request.bundle));
  const { model, experts } = bundle;
  const destination = destinationOf(request.out, request.force);
  const selected = selectionOf(bundle, request.experts, destination);
  const isRouted = selected.length === 0;
  checkDestination(destination, bundle.files());
  const checkInputs = guardInputs(bundle.files());
  const stored = isRouted
    ? [model.tensors, ...[bundle.base, ...bundle.parts].map((x) => [...x.tensors.values()])]
    : [model.tensors];
  const report = {
    weightsmith: EXPORT_VERSION,
    kind: 'export-bundle',
    bundle: model.folder,
    form: isRouted ? 'routed' : 'static',
    experts: experts.flatMap(({ name }, at) => (isRouted || selected.includes(at) ? name : [])),
  } as const;

  await writeAtomically(
    destination,
    sum(stored.flat().map(({ bytes }) => bytes)),
    context.signal,
    async (path) => {
      const isFolder = destination.kind === 'folder';
      const file = isFolder
        ? join(path, isRouted || model.format === 'onnx' ? ONNX_FILE : WEIGHTS_FILE)
        : path;
      await (isRouted
        ? writeRouted(file, bundle, context)
        : writeStatic(file, bundle, selected, context));
      checkInputs();
      if (!isFolder) return;
      copySideFiles(model, path);
      const heads = join(model.folder, HEADS_FOLDER);
      if (!isRouted && existsSync(heads))
        cpSync(heads, join(path, HEADS_FOLDER), { recursive: true });
      writeFileSync(join(path, REPORT_FILE), `${JSON.stringify(report)}\n`);
    },
  );
  return { ...report, output: destination.path, seconds: (performance.now() - started) / 1000 };
}
