// The folder in which both tools run the cases: the families, the recipes, and each tool's outputs.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { root } from '../../scripts/project.mjs';
import { peerPython, timeProcess } from '../measure.mjs';

const HERE = join(root, 'bench', 'parity');

export function askPeer(...args) {
  const python = peerPython('mergekit', ['mergekit']);
  return timeProcess(python, [join(HERE, 'peer.py'), ...args]).stdout;
}

export const recipeText = ({ recipe }) => stringify(recipe, { aliasDuplicateObjects: false });

/** Returns the folder. mergekit's outputs are kept until their recipe or the families change. */
export function runMergekit(size, cases) {
  const version = createHash('sha1').update(readFileSync(join(HERE, 'families.py')));
  const folder = join(root, '.cache', 'parity', `${size}-${version.digest('hex').slice(0, 8)}`);
  mkdirSync(join(folder, 'weightsmith'), { recursive: true });
  for (const one of cases) writeFileSync(join(folder, `${one.id}.yaml`), recipeText(one));
  const stale = cases.filter((one) => {
    const finished = join(folder, 'mergekit', one.id, 'finished.yaml');
    return !existsSync(finished) || readFileSync(finished, 'utf8') !== recipeText(one);
  });
  if (stale.length > 0) askPeer('merge', folder, size, ...stale.map(({ id }) => id));
  return folder;
}
