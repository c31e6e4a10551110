import { basename, dirname, join } from 'node:path';
import { InputError } from '../../protocol/errors';
import { formatList } from '../../protocol/format';
import { staysBeside } from '../confinement';
import { isFile, isRecord, readJsonObject, withFile } from '../files';
import { PICKLE_EXTENSIONS, pickleError, rejectImpostor } from '../impostors';
import { checkLimit, LIMITS } from '../limits';
import type { ModelConfig, Tensor, WeightFiles } from '../types';
import { readHeader, type Header } from './header';

export const SHARD_NAME = /^(.*)-\d+-of-0*(\d+)\.safetensors$/;

export function readSafetensors(path: string, config?: ModelConfig): WeightFiles {
  const header = readHeader(path);
  const [, stem, shards] = SHARD_NAME.exec(basename(path)) ?? [];
  const warnings =
    Number(shards) > 1
      ? [
          `${basename(path)} is one of ${shards} shards. Open ${stem}.safetensors.index.json or the folder for the whole model.`,
        ]
      : [];
  return assemble(tensorsOf(path, header), new Map([[path, header]]), warnings, config);
}

export function readShards(indexPath: string, config?: ModelConfig): WeightFiles {
  const stamp = withFile(indexPath, (file) => (rejectImpostor(file), file.stamp));
  const places = readWeightMap(indexPath);
  checkLimit(indexPath, places.size, LIMITS.tensors);
  const headers = new Map<string, Header>();
  let found = 0;
  const tensors = new Map<string, Tensor>();
  const unlisted: string[] = [];
  for (const shard of locateShards(indexPath, new Set(places.values()))) {
    const header = readHeader(shard.path);
    headers.set(shard.path, header);
    checkLimit(indexPath, (found += header.entries.length), LIMITS.tensors);
    for (const tensor of tensorsOf(shard.path, header)) {
      const place = places.get(tensor.name);
      if (place !== shard.name) unlisted.push(tensor.name);
      if (place === shard.name || place === undefined) tensors.set(tensor.name, tensor);
    }
  }
  const lost = [...places.keys()].filter((name) => !tensors.has(name));
  if (lost.length > 0) {
    const problem = `It lists tensors that their shards do not hold: ${formatList(lost)}.`;
    throw new InputError(
      indexPath,
      problem,
      'Download the index and its shards again, from one revision.',
    );
  }
  const warnings =
    unlisted.length > 0
      ? [`Shards hold tensors that the index does not list there: ${formatList(unlisted)}.`]
      : [];
  const weights = assemble([...tensors.values()], headers, warnings, config);
  weights.stamps.set(indexPath, stamp);
  return weights;
}

function readWeightMap(indexPath: string): Map<string, string> {
  const map = readJsonObject(indexPath).weight_map;
  if (isRecord(map) && Object.values(map).every((file) => typeof file === 'string')) {
    return new Map(Object.entries(map) as [string, string][]);
  }
  throw new InputError(
    indexPath,
    'This is not a shard index: it has no "weight_map" from tensor names to files.',
    "Open the model's folder, its .safetensors file or its .safetensors.index.json.",
  );
}

function locateShards(indexPath: string, names: Set<string>): { name: string; path: string }[] {
  const folder = dirname(indexPath);
  checkLimit(indexPath, names.size, LIMITS.shards);
  for (const name of names) {
    if (PICKLE_EXTENSIONS.test(name)) throw pickleError(indexPath);
    if (!staysBeside(indexPath, name)) {
      throw new InputError(
        indexPath,
        `The shard "${name}" lies outside the model's folder.`,
        'Move it beside the index, or open the folder that it really lies in.',
      );
    }
  }
  const missing = [...names].filter((name) => !isFile(join(folder, name)));
  if (missing.length > 0) {
    const problem = `${missing.length === 1 ? 'A shard is' : 'Shards are'} missing: ${formatList(missing.sort())}.`;
    throw new InputError(
      indexPath,
      problem,
      'Finish the download, so that every shard lies beside the index.',
    );
  }
  return [...names].sort().map((name) => ({ name, path: join(folder, name) }));
}

function tensorsOf(path: string, { entries, stamp }: Header): Tensor[] {
  return entries.map(({ name, dtype, shape, count, bytes, offset }) => ({
    name,
    dtype,
    shape,
    count,
    bytes,
    modulePath: name,
    channelAxis: shape.length === 0 ? null : 0,
    source: () => ({ tensor: name, path, dtype, count, storage: { offset, stamp } }),
  }));
}

const QUANTIZED_TENSOR = /\.(qweight|weight_packed|weight_scale(_inv)?|SCB|quant_map)$/;

function assemble(
  tensors: Tensor[],
  headers: Map<string, Header>,
  warnings: string[],
  config?: ModelConfig,
): WeightFiles {
  for (const tensor of conv1dWeights(tensors, config)) tensor.channelAxis = 1;
  const code = tensors.find(({ name }) => QUANTIZED_TENSOR.test(name));
  return {
    format: 'safetensors',
    tensors,
    stamps: new Map([...headers].map(([path, { stamp }]) => [path, stamp])),
    metadata: new Map([...headers.values()].flatMap(({ metadata }) => [...metadata])),
    warnings,
    quantization: code && `it has the tensor "${code.name}"`,
  };
}

const CONV1D_NAME = /(?:^|\.)(c_attn|c_fc|c_proj|q_attn)\.weight$/;
const CONV1D_FAMILIES = ['gpt2', 'openai-gpt', 'imagegpt', 'decision_transformer'];

/** GPT-2 stores [in, out]. Other families use its layer names for Linear's [out, in]. */
function conv1dWeights(tensors: Tensor[], config?: ModelConfig): Tensor[] {
  const named = tensors.filter(({ name, shape }) => shape.length === 2 && CONV1D_NAME.test(name));
  // These two layers widen their input, so their longer axis is the output.
  const widening = named.find(
    ({ name, shape }) => /c_(attn|fc)\.weight$/.test(name) && shape[0] !== shape[1],
  );
  const family = config?.model_type;
  if (typeof family === 'string' && CONV1D_FAMILIES.includes(family)) return named;
  return (widening ? widening.shape[1] > widening.shape[0] : family === undefined) ? named : [];
}
