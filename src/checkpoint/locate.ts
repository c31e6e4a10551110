// From whatever the user named to the one file that stands for the model.
import { lstatSync, readdirSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { InputError } from '../protocol/errors';
import { formatList } from '../protocol/format';
import { explaining, isFile, readText, statIfPresent } from './files';
import { PICKLE_EXTENSIONS, pickleError } from './impostors';
import { ADAPTER_FILE } from './lora/config';
import { findInHubCache, notDownloadedError, splitReference, withHome } from './reference';
import { SHARD_NAME } from './safetensors/read';
import { INDEX_FILE, WEIGHTS_FILE } from './safetensors/write';

export const ONNX_FILE = 'model.onnx';
export const FISHER_FILE = /(^|[._-])fisher\.safetensors$/i;

const USUAL_NAMES = [INDEX_FILE, WEIGHTS_FILE, ONNX_FILE, join('onnx', ONNX_FILE)];
const WEIGHT_EXTENSIONS = [/\.safetensors\.index\.json$/i, /\.safetensors$/i, /\.onnx$/i];

function partsOf(given: string): string[] {
  const { model, adapter } = splitReference(given);
  return adapter === undefined ? [given] : [...partsOf(model), ...partsOf(withHome(adapter))];
}

/** A folder may hold an adapter and the model that it was folded into. */
function locateAdapter(given: string): string {
  const path = locateFile(given);
  const beside = join(dirname(path), ADAPTER_FILE);
  return path !== resolve(given) && isFile(beside) ? beside : path;
}

/** The file of the model, and then those of the adapters that follow it after a plus. */
export function locateParts(given: string): string[] {
  const [model, ...adapters] = partsOf(given);
  return [locateFile(model), ...adapters.map(locateAdapter)];
}

export function locateModel(given: string): string {
  return locateParts(given).join('+');
}

function locateFile(given: string): string {
  const path = resolve(given);
  if (!statIfPresent(path)) {
    const cached = findInHubCache(given);
    if (cached) return locateFile(cached);
    const missing = statIfPresent(dirname(path)) ? undefined : notDownloadedError(given);
    if (missing) throw missing;
    const isLink = explaining(path, () => lstatSync(path)).isSymbolicLink();
    if (isLink)
      throw new InputError(
        path,
        'This is a link to a file that is gone.',
        'Download the model again.',
      );
  }
  return explaining(path, () => (statSync(path).isDirectory() ? locateInFolder(path) : path));
}

function locateInFolder(folder: string): string {
  const usual = [...USUAL_NAMES, ADAPTER_FILE].map((name) => join(folder, name)).find(isFile);
  if (usual) return usual;

  // The top of a model in the Hugging Face cache names its current snapshot.
  const reference = join(folder, 'refs', 'main');
  if (isFile(reference))
    return locateFile(join(folder, 'snapshots', basename(readText(reference).trim())));

  const names = readdirSync(folder).sort();
  for (const extension of WEIGHT_EXTENSIONS) {
    const found = names.filter((name) => extension.test(name) && !FISHER_FILE.test(name));
    if (found.some((name) => Number(SHARD_NAME.exec(name)?.[2]) > 1)) {
      throw new InputError(
        folder,
        `It has shards, but their index ${INDEX_FILE} is missing.`,
        'Download the index too.',
      );
    }
    if (found.length === 1) return locateFile(join(folder, found[0]));
    if (found.length > 1)
      throw new InputError(
        folder,
        `It holds several models: ${formatList(found)}.`,
        'Name the file you mean.',
      );
  }
  const pickle = names.find((name) => PICKLE_EXTENSIONS.test(name) && name !== 'training_args.bin');
  if (pickle) throw pickleError(join(folder, pickle));
  throw new InputError(
    folder,
    'The folder has no .safetensors or .onnx file.',
    'Name the folder that holds the weights.',
  );
}

/** Where the config and the tokenizer of the model in this file would be. */
export function modelFolder(path: string): string {
  const folder = dirname(path);
  return basename(folder) === 'onnx' && !isFile(join(folder, 'config.json'))
    ? dirname(folder)
    : folder;
}

/** A short name for a model: its file's, unless every model's file has that name. */
export function modelLabel(path: string): string {
  const stem = basename(path).replace(/\.(safetensors(\.index\.json)?|onnx)$/i, '');
  if (!/^(model|adapter_model|diffusion_pytorch_model)$/.test(stem)) return stem;
  const folder = modelFolder(path);
  const cached = /models--(?:[^\\/]+?--)?([^\\/]+)[\\/]snapshots[\\/][^\\/]+$/.exec(folder);
  return cached?.[1] ?? (basename(folder) || stem);
}
