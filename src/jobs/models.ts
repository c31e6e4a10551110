// Opened checkpoints, kept while their files stay the same, so that a panel's requests are quick.
import { basename, dirname, join } from 'node:path';
import { isFile, stampOf, statIfPresent } from '../checkpoint/files';
import { FISHER_FILE, locateModel, modelFolder, modelLabel } from '../checkpoint/locate';
import { CONFIG_FILE, isUnchanged, openCheckpoint } from '../checkpoint/open';
import { inNaturalOrder } from '../checkpoint/order';
import { SHARD_NAME } from '../checkpoint/safetensors/read';
import type { Checkpoint } from '../checkpoint/types';
import type { FoundModel } from '../protocol/api';
import { RecentCache } from './cache';

export const HEAD_FILE = 'head.safetensors';

const opened = new RecentCache<Checkpoint>(64);
const identities = new WeakMap<Checkpoint, number>();
let openings = 0;

/** A bare adapter is applied `onto` that model, or else to the base that it names. */
export async function openModel(given: string, _onto?: Checkpoint): Promise<Checkpoint> {
  const path = locateModel(given);
  const config = statIfPresent(join(modelFolder(path), CONFIG_FILE));
  const key = `${path}\0${config && stampOf(config)}`;
  const known = opened.get(key);
  if (known && isUnchanged(known)) return known;
  const checkpoint = await openCheckpoint(path);
  identities.set(checkpoint, openings++);
  return opened.set(key, checkpoint);
}

/** As `openModel`, but a bare adapter shows its own tensors and needs no base. */
export const openAsStored = openModel;

/** In order, so that of several bad inputs it is always the first that is reported. */
export async function openModels(paths: string[], onto?: Checkpoint): Promise<Checkpoint[]> {
  const checkpoints: Checkpoint[] = [];
  for (const path of paths) checkpoints.push(await openModel(path, onto));
  return checkpoints;
}

/** A key for results computed from these checkpoints. It changes when one of their files does. */
export function cacheKey(checkpoints: (Checkpoint | undefined)[], ...details: unknown[]): string {
  return JSON.stringify([
    checkpoints.map((checkpoint) => checkpoint && identities.get(checkpoint)),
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

/** Of these weight files, the ones that stand for a model. */
export function describeModels(paths: string[]): FoundModel[] {
  const indexOf = (path: string): string => path.replace(SHARD_NAME, '$1.safetensors.index.json');
  const models = paths
    .filter((path) => !FISHER_FILE.test(basename(path)) && basename(path) !== HEAD_FILE)
    .map((path) => (isFile(indexOf(path)) ? indexOf(path) : path));
  const found = [...new Set(models)].map((path) => ({
    path,
    label: modelLabel(path),
    family: familyOf(path),
    fisher: fisherFileOf(path),
    data: testDataOf(path),
  }));
  return inNaturalOrder(found, ({ path }) => path);
}
