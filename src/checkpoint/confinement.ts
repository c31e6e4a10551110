// A model's files name other files, and links can point anywhere. These keep both at home.
import { readdirSync } from 'node:fs';
import { basename, dirname, isAbsolute, resolve } from 'node:path';
import { InputError } from '../protocol/errors';
import { explaining, isWithin, realPath } from './files';

const HUB_BLOBS = /[\\/]models--[^\\/]+[\\/]blobs$/;
const WEIGHTS = /\.(safetensors|onnx|bin)$/i;

/** In the hub's cache, DVC's or git-annex's. Nobody can name a file there without knowing what it holds. */
function isNamedByContent(real: string): boolean {
  return HUB_BLOBS.test(dirname(real)) || /[0-9a-f]{30}/.test(basename(real));
}

/** Whether the file that `owner` calls `name` lies with it, or with what it is a link to. */
export function staysBeside(owner: string, name: string): boolean {
  const folder = dirname(owner);
  if (name.includes('\0') || isAbsolute(name)) return false;
  const path = resolve(folder, name);
  const real = realPath(path);
  const homes = [realPath(folder), dirname(realPath(owner))];
  return (
    homes.some((home) => isWithin(home, real)) || (isWithin(folder, path) && isNamedByContent(real))
  );
}

/** Side files are copied into outputs, which get shared. A link to another model's is fine. */
export function checkSideFile(path: string): void {
  const real = realPath(path);
  if (isWithin(realPath(dirname(path)), real) || isNamedByContent(real)) return;
  // Many programs keep their secrets in a config.json.
  const isOfAModel = (): boolean =>
    basename(real) !== 'config.json' ||
    explaining(path, () => readdirSync(dirname(real))).some((name) => WEIGHTS.test(name));
  if (basename(real) === basename(path) && isOfAModel()) return;
  throw new InputError(
    path,
    `It is a link to ${real}, outside the model's folder, and would be copied into the output.`,
    'If that file belongs to the model, put a copy in place of the link.',
  );
}
