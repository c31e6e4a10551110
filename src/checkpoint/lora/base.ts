// The base that an adapter's config names.
import { dirname, resolve } from 'node:path';
import { InputError } from '../../protocol/errors';
import { statIfPresent } from '../files';
import { locateModel } from '../locate';
import { findInHubCache } from '../reference';
import { ADAPTER_FILE, isText, readAdapterFields } from './config';

const HUB_NAME = /^(\w[\w.-]*\/)?\w[\w.-]*$/;
const REVISION = /^\w[\w./-]*$/;

export function recordedBase(adapterPath: string): { name?: string; revision?: string } {
  const { base_model_name_or_path: name, revision } = readAdapterFields(adapterPath);
  return {
    name: isText(name) && name ? name : undefined,
    revision: isText(revision) && REVISION.test(revision) ? revision : undefined,
  };
}

/** A relative path is tried from beside the adapter, and then from here. */
export function findRecordedBase(adapterPath: string): string | undefined {
  const { name, revision } = recordedBase(adapterPath);
  if (name === undefined) return undefined;
  const folder = dirname(adapterPath);
  const places = [folder, dirname(folder), process.cwd()].map((from) => resolve(from, name));
  for (const place of [...places, findInHubCache(revision ? `${name}@${revision}` : name)]) {
    try {
      const path = place && statIfPresent(place) && locateModel(place);
      if (path && path !== adapterPath && !path.endsWith(ADAPTER_FILE)) return path;
    } catch (error) {
      // A folder of that name without weights, such as an unfinished download, is not the base.
      if (!(error instanceof InputError)) throw error;
    }
  }
  return undefined;
}

export function noBaseError(adapterPath: string): InputError {
  const { name, revision } = recordedBase(adapterPath);
  const download =
    name && HUB_NAME.test(name)
      ? `, or download it: hf download ${name}${revision ? ` --revision ${revision}` : ''}`
      : '.';
  return new InputError(
    adapterPath,
    name
      ? `This is a LoRA adapter, and its base "${name}" is neither on disk nor in the Hugging Face cache.`
      : 'This is a LoRA adapter, and its config does not name its base.',
    `Name the base, as in MODEL+${dirname(adapterPath)}${download}`,
  );
}
