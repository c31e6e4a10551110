// Finds the models and the data in a workspace.
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { isDataName } from '../data/names';

const WEIGHT_FILE = /\.(safetensors|onnx)$/i;
const IGNORED_FOLDER = /^(\..*|node_modules|site-packages|__pycache__)$/;
const DEEPEST_LEVEL = 6;
const MOST_FOLDERS = 3000;
const MOST_DATA_FILES = 500;

/** Nearest first. Limited, so that a data set cannot stall it. */
async function findFiles(roots: string[], isWanted: (name: string) => boolean): Promise<string[]> {
  const found: string[] = [];
  const queue = roots.map((folder) => ({ folder, level: 0 }));
  for (const { folder, level } of queue) {
    // A link is tried as a folder, since models often live on another disk.
    for (const entry of await readdir(folder, { withFileTypes: true }).catch(() => [])) {
      const path = join(folder, entry.name);
      if (isWanted(entry.name) && !entry.isDirectory()) found.push(path);
      else if (
        !entry.isFile() &&
        !IGNORED_FOLDER.test(entry.name) &&
        level < DEEPEST_LEVEL &&
        queue.length < MOST_FOLDERS
      ) {
        queue.push({ folder: path, level: level + 1 });
      }
    }
  }
  return found;
}

export function findWeightFiles(roots: string[]): Promise<string[]> {
  return findFiles(roots, (name) => WEIGHT_FILE.test(name));
}

export async function findDataFiles(roots: string[]): Promise<string[]> {
  return (await findFiles(roots, isDataName)).slice(0, MOST_DATA_FILES);
}
