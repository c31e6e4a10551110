// A model's files name other files, and links can point anywhere. These keep both at home.
import { basename, dirname, isAbsolute, resolve } from 'node:path';
import { InputError } from '../protocol/errors';
import { isWithin, realPath } from './files';

const HUB_BLOBS = /[\\/]models--[^\\/]+[\\/]blobs$/;

/**
 * Whether `name`, as `owner` gives it, stays with that file. In a Hugging Face cache, both are
 * links into one folder of blobs; in a folder downloaded through one, only the large files are.
 */
export function staysBeside(owner: string, name: string): boolean {
  const folder = dirname(owner);
  if (name.includes('\0') || isAbsolute(name)) return false;
  const path = resolve(folder, name);
  const real = realPath(path);
  const homes = [realPath(folder), dirname(realPath(owner))];
  return (
    homes.some((home) => isWithin(home, real)) ||
    (isWithin(folder, path) && HUB_BLOBS.test(dirname(real)))
  );
}

/** Side files are copied into outputs, which get shared. A link to a file of the same name is fine. */
export function checkSideFile(path: string): void {
  const real = realPath(path);
  const isAtHome = isWithin(realPath(dirname(path)), real) || HUB_BLOBS.test(dirname(real));
  if (isAtHome || basename(real) === basename(path)) return;
  throw new InputError(
    path,
    `It is a link to ${real}, outside the model's folder, and would be copied into the output.`,
    'If that file belongs to the model, put a copy in place of the link.',
  );
}
