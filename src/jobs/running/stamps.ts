// What tells whether work that was kept from an earlier run still holds.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { isFile, realPath, stampOf } from '../../checkpoint/files';
import type { Runnable } from './runnable';

const SETTINGS_FILES = [
  'config.json',
  'tokenizer.json',
  'tokenizer_config.json',
  'vocab.txt',
  'vocab.json',
  'merges.txt',
  'added_tokens.json',
  'special_tokens_map.json',
  'preprocessor_config.json',
];

/** Besides its weights, all that decides what a model computes. */
export function settingsFilesOf({ folders, graphFiles }: Runnable): string[] {
  const beside = folders.flatMap((folder) => SETTINGS_FILES.map((name) => join(folder, name)));
  return [...beside.filter(isFile), ...graphFiles];
}

export function filesOf(model: Runnable): string[] {
  return [...model.checkpoint.stamps.keys(), ...settingsFilesOf(model)];
}

export function stampsOf(files: string[]): string[][] {
  return files.map((path) => [realPath(path), stampOf(statSync(path))]);
}
