// The `sample` command: a copy of the packaged sample, to try the others on.
import { cpSync, existsSync, readdirSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { explaining } from '../checkpoint/files';
import { writeAtomically } from '../checkpoint/staging';
import type { Context } from '../compute/context';
import { InputError } from '../protocol/errors';
import type { Output } from './commands';

const SAMPLE = join(__dirname, '..', 'media', 'sample');
const SAMPLE_BYTES = 6_000_000;

export async function copySample(folder: string, { signal }: Context): Promise<Output> {
  const path = resolve(folder);
  if (existsSync(path) && explaining(path, () => readdirSync(path)).length > 0)
    throw new InputError(path, 'The folder is not empty.', 'Name a new one.');
  await writeAtomically({ path, kind: 'folder', force: false }, SAMPLE_BYTES, signal, (standIn) =>
    Promise.resolve(cpSync(SAMPLE, standIn, { recursive: true })),
  );
  return {
    json: { output: path },
    text: () =>
      `Copied a small ViT with three experts, and a depthwise CNN, to ${path}.\n\nIn that folder, try:\n  weightsmith inspect base\n  weightsmith run merge.yaml --out merged`,
  };
}
