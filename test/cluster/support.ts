import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { sample } from '../support/quantize';
import { listing, writeFile } from '../support/scratch';

export function recipeFile(folder, ...steps) {
  return writeFile(join(folder, 'my recipe.json'), JSON.stringify({ weightsmith: 1, steps }));
}

/** About six shards of the sample. */
export function shardedMerge(method, parameters = {}) {
  const [base, ...experts] = ['base', 'faded', 'flipped', 'noisy'].map(
    (name) => sample(name).model,
  );
  return { merge: { method, base, experts, parameters: { shard_size: 100_000, ...parameters } } };
}

/** Every file under a folder, with its bytes. */
export function contentsOf(folder) {
  const files = listing(folder).filter((name) => statSync(join(folder, name)).isFile());
  return Object.fromEntries(
    files.map((name) => [name, readFileSync(join(folder, name), 'latin1')]),
  );
}
