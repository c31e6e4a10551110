// Opened checkpoints, kept while their files stay the same, so that a panel's requests are quick.
import { basename, dirname, join } from 'node:path';
import { isFile, stampOf, statIfPresent } from '../checkpoint/files';
import { FISHER_FILE, locateParts, modelFolder, modelLabel } from '../checkpoint/locate';
import { findRecordedBase, noBaseError } from '../checkpoint/lora/base';
import { ADAPTER_FILE, readAdapterConfig } from '../checkpoint/lora/config';
import { isAdapter } from '../checkpoint/lora/contents';
import { CONFIG_FILE, isUnchanged, openCheckpoint } from '../checkpoint/open';
import { inNaturalOrder } from '../checkpoint/order';
import { PARTS_FOLDER } from '../checkpoint/parts';
import { SHARD_NAME } from '../checkpoint/safetensors/read';
import { REPORT_FILE } from '../checkpoint/staging';
import type { Checkpoint } from '../checkpoint/types';
import type { FoundModel } from '../protocol/api';
import { InputError } from '../protocol/errors';
import { RecentCache } from './cache';

export const HEAD_FILE = 'head.safetensors';

const opened = new RecentCache<Checkpoint>(64);
const identities = new WeakMap<Checkpoint, number>();
let openings = 0;

function identityOf(checkpoint: Checkpoint): number | undefined {
  if (!identities.has(checkpoint)) identities.set(checkpoint, openings++);
  return identities.get(checkpoint);
}

async function openFile(path: string): Promise<Checkpoint> {
  const config = statIfPresent(join(modelFolder(path), CONFIG_FILE));
  const key = `${path}\0${config && stampOf(config)}`;
  const known = opened.get(key);
  return known && isUnchanged(known) ? known : opened.set(key, await openCheckpoint(path));
}

async function withAdapter(base: Checkpoint, adapter: Checkpoint): Promise<Checkpoint> {
  const { applyAdapter } = await import('../checkpoint/lora/view');
  const key = cacheKey([base, adapter]);
  const known = opened.get(key);
  return known?.adapted?.base === base && isUnchanged(known)
    ? known
    : opened.set(key, applyAdapter(base, adapter));
}

/** As `openModel`, but a bare adapter shows its own tensors and needs no base. */
export async function openAsStored(given: string): Promise<Checkpoint> {
  const [path, ...adapters] = locateParts(given);
  let model = await openFile(path);
  for (const adapter of adapters) model = await withAdapter(model, await openFile(adapter));
  return model;
}

/** A bare adapter is applied `onto` that model, or else to the base that it names. */
export async function openModel(given: string, onto?: Checkpoint): Promise<Checkpoint> {
  const stored = await openAsStored(given);
  if (!isAdapter(stored)) return stored;
  if (onto) return withAdapter(onto, stored);
  // Nobody should be sent to download the base of an adapter that would then be refused.
  readAdapterConfig(stored.path);
  const base = findRecordedBase(stored.path);
  if (base === undefined) throw noBaseError(stored.path);
  return withAdapter(await openFile(base), stored);
}

/** In order, so that of several bad inputs it is always the first that is reported. */
export async function openModels(paths: string[], onto?: Checkpoint): Promise<Checkpoint[]> {
  const checkpoints: Checkpoint[] = [];
  for (const path of paths) checkpoints.push(await openModel(path, onto));
  return checkpoints;
}

/** A key for results computed from these checkpoints. It changes when one of their files does. */
export function cacheKey(checkpoints: (Checkpoint | undefined)[], ...details: unknown[]): string {
  return JSON.stringify([
    checkpoints.map((checkpoint) => checkpoint && identityOf(checkpoint)),
    details,
  ]);
}

function fisherFileOf(path: string): string | undefined {
  const own = path.replace(/\.(safetensors(\.index\.json)?|onnx)$/i, '.fisher.safetensors');
  const isFolderModel = /[\\/]model\.(safetensors(\.index\.json)?|onnx)$/.test(path);
  return [own, ...(isFolderModel ? [join(dirname(path), 'fisher.safetensors')] : [])].find(
    (file) => file !== path && isFile(file),
  );
}

const TEST_DATA = [
  'test.jsonl',
  'test.csv',
  'test.tsv',
  'test-images-idx3-ubyte.gz',
  'test-images-idx3-ubyte',
];

/** The folder in which a model and its relatives lie side by side. */
function familyOf(path: string): string {
  const folder = modelFolder(path);
  const cache = /^(.*)[\\/]models--[^\\/]+[\\/]snapshots[\\/][^\\/]+$/.exec(folder)?.[1];
  return cache ?? (basename(folder) === modelLabel(path) ? dirname(folder) : folder);
}

function testDataOf(path: string): string | undefined {
  const ownFolder = basename(modelFolder(path)) === modelLabel(path);
  return ownFolder
    ? TEST_DATA.map((name) => join(modelFolder(path), name)).find(isFile)
    : undefined;
}

/** An adapter belongs with its base, wherever it lies itself. */
function describeAdapter(path: string): Partial<FoundModel> {
  // Unless a merge wrote it, as OUTPUT/adapters/EXPERT: then it is no expert to be guessed.
  if (isFile(join(path, '..', '..', '..', REPORT_FILE))) return { adapter: true };
  try {
    return { adapter: true, family: familyOf(findRecordedBase(path) ?? path) };
  } catch (error) {
    if (error instanceof InputError) return { adapter: true };
    throw error;
  }
}

/** Of these weight files, the ones that stand for a model. */
export function describeModels(paths: string[]): FoundModel[] {
  const indexOf = (path: string): string => path.replace(SHARD_NAME, '$1.safetensors.index.json');
  const models = paths
    .filter((path) => !FISHER_FILE.test(basename(path)) && basename(path) !== HEAD_FILE)
    .filter((path) => basename(dirname(path)) !== PARTS_FOLDER)
    .map((path) => (isFile(indexOf(path)) ? indexOf(path) : path));
  const found = [...new Set(models)].map((path) => ({
    path,
    label: modelLabel(path),
    family: familyOf(path),
    fisher: fisherFileOf(path),
    data: testDataOf(path),
    ...(basename(path) === ADAPTER_FILE && describeAdapter(path)),
    ...(isFile(join(modelFolder(path), REPORT_FILE)) && { output: true as const }),
  }));
  return inNaturalOrder(found, ({ path }) => path);
}
