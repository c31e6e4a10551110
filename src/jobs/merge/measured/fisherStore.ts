// The cache of Fisher files: where it is, and which files go when it is full.
import { readdirSync, rmSync, writeFileSync } from 'node:fs';

import { dirname, join } from 'node:path';
import { statIfPresent } from '../../../checkpoint/files';

import { gigabytesIn } from '../../../compute/machine';
import { cacheFolder } from '../../cacheFolder';

const USUAL_SIZE = 20e9;
/** A job may still be reading a file that it asked for this recently. */
const IN_USE_MS = 6 * 3_600_000;
const OURS = /^[0-9a-f]{32}\.safetensors$/;

export function storedFisherPath(key: string): string {
  return join(cacheFolder(), 'fisher', `${key}.safetensors`);
}

/** Touching the file itself would look like a change to those who read it. */
function markerOf(path: string): string {
  return `${path}.used`;
}

/** Notes the use of this file, and removes those that were used longest ago until the rest fit. */
export function keepStored(path: string): void {
  let room = gigabytesIn('WEIGHTSMITH_CACHE_SIZE') ?? USUAL_SIZE;
  try {
    writeFileSync(markerOf(path), '');
  } catch {
    // A cache that cannot be written to still serves what it has.
    return;
  }
  const files = readdirSync(dirname(path))
    .filter((name) => OURS.test(name))
    .map((name) => join(dirname(path), name))
    .map((file) => ({
      file,
      size: statIfPresent(file)?.size ?? 0,
      used: (statIfPresent(markerOf(file)) ?? statIfPresent(file))?.mtimeMs ?? 0,
    }))
    .sort((a, b) => b.used - a.used);
  for (const { file, size, used } of files) {
    room -= size;
    if (room >= 0 || Date.now() - used < IN_USE_MS) continue;
    for (const stale of [file, markerOf(file)]) rmSync(stale, { force: true });
  }
}
