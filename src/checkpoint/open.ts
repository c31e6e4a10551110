import { join } from 'node:path';
import { closest } from 'fastest-levenshtein';
import { isNumeric } from '../compute/dtypes';
import { InputError } from '../protocol/errors';
import { isFile, readJsonObject, stampOf, statIfPresent, withFile } from './files';
import { locateModel, modelFolder, modelLabel } from './locate';
import { MANIFEST_KEY, QUANTIZATION_CONFIG_KEY } from './manifest';
import { inNaturalOrder } from './order';
import { floatView } from './quantized';
import { looksLikeSafetensors } from './safetensors/header';
import { readSafetensors, readShards } from './safetensors/read';
import { checkFinished } from './staging';
import type { Checkpoint, ModelConfig, Tensor, WeightFiles } from './types';

export const CONFIG_FILE = 'config.json';

/** Opens a file, a shard index or a model folder from its headers alone. */
export async function openCheckpoint(given: string): Promise<Checkpoint> {
  const path = locateModel(given);
  checkFinished(path);
  const folder = modelFolder(path);
  const { config, warnings } = readConfig(folder);
  const { codesInGraph, ...weights } = await readWeights(path, config);
  const tensors = inNaturalOrder(weights.tensors, (tensor) => tensor.modulePath);
  const byName = new Map<string, Tensor>();
  for (const tensor of tensors) byName.set(tensor.name, tensor);
  const checkpoint: Checkpoint = {
    ...weights,
    path,
    label: modelLabel(path),
    folder,
    config,
    tensors,
    byName,
    warnings: [...weights.warnings, ...warnings],
    quantization:
      weights.quantization ??
      (config?.quantization_config ? 'its config has a quantization_config' : undefined) ??
      (weights.metadata.has(QUANTIZATION_CONFIG_KEY)
        ? 'its header has a quantization_config'
        : undefined),
  };
  if (!checkpoint.quantization && !weights.metadata.has(MANIFEST_KEY)) return checkpoint;
  return (await import('./quantized/attach')).attachFloats(checkpoint, codesInGraph);
}

async function readWeights(path: string, config?: ModelConfig): Promise<WeightFiles> {
  if (/\.json$/i.test(path)) return readShards(path, config);
  // A name without either extension, such as a blob in a cache, is judged by its first bytes.
  const isOnnx =
    !/\.safetensors$/i.test(path) &&
    withFile(
      path,
      (file) =>
        !looksLikeSafetensors(file) && (/\.onnx$/i.test(path) || file.read(0, 1)[0] === 0x08),
    );
  // The ONNX schema takes a while to load, so only ONNX files wait for it.
  return isOnnx ? (await import('./onnx/read')).readOnnx(path) : readSafetensors(path, config);
}

/** A broken config is worth a warning, but it does not keep anyone from the weights. */
function readConfig(folder: string): { config?: ModelConfig; warnings: string[] } {
  const path = join(folder, CONFIG_FILE);
  try {
    return { config: isFile(path) ? readJsonObject(path) : undefined, warnings: [] };
  } catch (error) {
    if (error instanceof InputError) return { warnings: [error.message] };
    throw error;
  }
}

/** Whether every file of the checkpoint is still as it was when it was opened. */
export function isUnchanged({ stamps }: Checkpoint): boolean {
  return [...stamps].every(([path, stamp]) => {
    const stats = statIfPresent(path);
    return stats !== undefined && stampOf(stats) === stamp;
  });
}

function named({ tensors, byName }: Checkpoint, name: string): Tensor | undefined {
  return byName.get(name) ?? tensors.find(({ modulePath }) => modulePath === name);
}

/**
 * A tensor whose values can be read, by its name or by the path it is shown under. For codes, and
 * for the name of the weights they stand for, it is their float view.
 */
export function numericTensor(checkpoint: Checkpoint, name: string): Tensor {
  const { path, tensors, byName } = checkpoint;
  const floats = floatView(checkpoint);
  const stored = named(checkpoint, name);
  const tensor = stored
    ? (floats.byName.get(stored.quantized?.name ?? stored.name) ?? stored)
    : named(floats, name);
  if (!tensor) {
    const advice =
      tensors.length > 0
        ? `Did you mean "${closest(name, [...byName.keys()])}"?`
        : 'The file has no tensors.';
    throw new InputError(path, `There is no tensor "${name}".`, advice);
  }
  if (!isNumeric(tensor.dtype)) {
    throw new InputError(
      path,
      `Tensor "${name}" is ${tensor.dtype}, whose values have no range.`,
      'Choose a float or integer tensor.',
    );
  }
  return tensor;
}
