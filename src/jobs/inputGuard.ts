import { join } from 'node:path';
import { changedError, stampOf, statIfPresent } from '../checkpoint/files';
import { modelFolder } from '../checkpoint/locate';
import { SIDE_FILES } from './sideFiles';

const WEIGHTS = /\.(safetensors|onnx)$/i;

function currentStamp(path: string): string | undefined {
  const stats = statIfPresent(path);
  return stats && stampOf(stats);
}

/** Those of the models among them, whether they exist or not. */
export function withSideFiles(paths: string[]): string[] {
  const folders = new Set(paths.filter((path) => WEIGHTS.test(path)).map(modelFolder));
  const sideFiles = [...folders].flatMap((folder) => SIDE_FILES.map((name) => join(folder, name)));
  return [...new Set([...paths, ...sideFiles])];
}

/** Returns a check that these files and their side files are as they are now. */
export function guardInputs(paths: string[]): () => void {
  const stamps = withSideFiles(paths).map((path) => ({ path, stamp: currentStamp(path) }));
  return () => {
    const changed = stamps.find(({ path, stamp }) => currentStamp(path) !== stamp);
    if (changed) throw changedError(changed.path);
  };
}
