// Looking things up in the files that come with a model.
import { join } from 'node:path';
import { isFile, readJsonObject } from '../checkpoint/files';

export type Settings = Record<string, unknown>;

export function folderWith(folders: string[], ...names: string[]): string | undefined {
  return folders.find((folder) => names.some((name) => isFile(join(folder, name))));
}

export function optionalSettings(folder: string, name: string): Settings {
  const path = join(folder, name);
  return isFile(path) ? readJsonObject(path) : {};
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) > 0;
}

/** The first of these settings that is a positive whole number. */
export function countIn(settings: Settings | undefined, ...keys: string[]): number | undefined {
  return keys.map((key) => settings?.[key]).find(isCount);
}
