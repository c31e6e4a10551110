// Writes a reworked model: in the form of the one it came from, or as a graph of its own.
import { join } from 'node:path';
import { carryTensor } from '../../checkpoint/copy';
import { sinkOf, type Sinks } from '../../checkpoint/layout';
import { ONNX_FILE } from '../../checkpoint/locate';
import { MANIFEST_KEY } from '../../checkpoint/manifest';
import { NARROWING_KEY } from '../../checkpoint/narrowing';
import { layOutSafetensors, layOutShards } from '../../checkpoint/safetensors/write';
import { isTied, ownHeadOf } from '../../checkpoint/tying';
import type { Checkpoint, TensorShape } from '../../checkpoint/types';
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { sum } from '../../compute/numbers';
import { sourceIn } from '../../methods/model/layers';
import { sourceOf } from '../../methods/model/layout';
import type { Reworked } from '../../methods/rework';
import { ProgressMeter } from '../../protocol/progress';
import { RECIPE_METADATA_KEY, type Recipe } from '../../protocol/recipe';
import { copySideFiles, writeConfig } from '../sideFiles';
import type { ReworkPlan } from './plan';

async function layOut(
  path: string,
  isFolder: boolean,
  { host, format, parameters }: ReworkPlan,
  { narrowing }: Reworked,
  recipe: Recipe,
): Promise<{ sinks: Sinks; tensors: TensorShape[] }> {
  const { checkpoint } = host.subject.model;
  const metadata = new Map([...checkpoint.metadata, [RECIPE_METADATA_KEY, JSON.stringify(recipe)]]);
  // It would speak of a grid that the weights have left.
  metadata.delete(MANIFEST_KEY);
  if (narrowing) metadata.set(NARROWING_KEY, JSON.stringify(narrowing.record));
  const { tensors } = checkpoint;
  if (format === 'safetensors')
    return {
      tensors,
      sinks: isFolder
        ? layOutShards(path, tensors, metadata, parameters.shard_size)
        : layOutSafetensors(path, tensors, metadata),
    };
  const file = isFolder ? join(path, ONNX_FILE) : path;
  const graph =
    narrowing?.graph ?? (checkpoint.format === 'onnx' ? undefined : host.trainee?.graph);
  if (!graph) {
    const { layOutOnnx } = await import('../../checkpoint/onnx/write');
    return {
      tensors,
      sinks: layOutOnnx(
        file,
        checkpoint,
        tensors,
        new Map([...metadata, [MANIFEST_KEY, undefined]]),
      ),
    };
  }
  const own = [...graph.weights].map(([name, shape]): TensorShape => ({
    name,
    shape,
    dtype: 'F32',
  }));
  return {
    tensors: own,
    sinks: (await import('../../graph/export')).layOutGraph(file, graph, own, metadata),
  };
}

export async function writeReworked(
  path: string,
  isFolder: boolean,
  plan: ReworkPlan,
  reworked: Reworked,
  recipe: Recipe,
  context: Context,
): Promise<void> {
  const { model } = plan.host.subject;
  if (isFolder) copySideFiles(model.checkpoint, path, [plan.model]);
  const { sinks, tensors } = await layOut(path, isFolder, plan, reworked, recipe);
  const meter = new ProgressMeter(
    'Writing',
    sum(tensors.map(({ shape }) => elementCount(shape))),
    context.onProgress,
  );
  await mapConcurrently(context, tensors, async ({ name, shape }, inner) => {
    const changed = reworked.weights.get(name);
    const source = changed
      ? sourceOf(typeof changed === 'function' ? changed() : changed, name)
      : sourceIn(model, name);
    if (source.count !== elementCount(shape)) throw new Error(`"${name}" does not fit its shape.`);
    if (source.count > 0) await runOn(inner, carryTensor, { source, sink: sinkOf(sinks, name) });
    meter.advance(source.count);
  });
}

/** Training parts the two copies of a tied matrix, and a loader that tied them again would drop one. */
export function untieIfParted(
  written: Checkpoint,
  { model, student = model, destination }: ReworkPlan,
): string[] {
  const head = written.format === 'safetensors' && isTied(student) && ownHeadOf(written);
  if (!head) return [];
  const parted = `${head.name} was a copy of the embedding, and now differs from it`;
  if (destination.kind !== 'folder' || !student.config)
    return [`${parted}. Load the result with tie_word_embeddings set to false.`];
  writeConfig(student, { tie_word_embeddings: false }, written.folder);
  return [`${parted}, so the config no longer ties them.`];
}
