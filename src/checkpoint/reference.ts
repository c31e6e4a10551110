// How a user names a model: by its path or its name on the hub, and with an adapter after a plus.
import { existsSync, readdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { InputError } from '../protocol/errors';
import { isFile, readText } from './files';

const HUB_NAME = /^((?:\w[\w.-]*\/)?\w[\w.-]*)(?:@(\w[\w./-]*))?$/;
const FILE_NAME = /\.(safetensors|onnx|json|bin|pt|pth|gguf)$/i;

function hubCache({ env }: NodeJS.Process = process): string {
  const home = env.HF_HOME ?? join(env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'huggingface');
  return withHome(env.HF_HUB_CACHE ?? env.HUGGINGFACE_HUB_CACHE ?? join(home, 'hub'));
}

export function withHome(path: string): string {
  return path.replace(/^~(?=$|[\\/])/, homedir());
}

function parseHubName(given: string): { repository: string; revision?: string } | undefined {
  const [, repository, revision] = HUB_NAME.exec(given) ?? [];
  return repository && !FILE_NAME.test(repository) && !given.includes('..')
    ? { repository, revision }
    : undefined;
}

/** The snapshot that `owner/name` or `owner/name@revision` stands for in the local cache. */
export function findInHubCache(given: string): string | undefined {
  const name = parseHubName(given);
  if (!name) return undefined;
  const { repository, revision = 'main' } = name;
  const folder = join(hubCache(), `models--${repository.replace('/', '--')}`);
  const reference = join(folder, 'refs', revision);
  const commit = isFile(reference) ? basename(readText(reference).trim()) : revision;
  const snapshot = join(folder, 'snapshots', commit);
  return existsSync(snapshot) ? snapshot : undefined;
}

export function cachedHubNames(): string[] {
  const folders = existsSync(hubCache()) ? readdirSync(hubCache()).sort() : [];
  return folders
    .flatMap((folder) => /^models--(.+)$/.exec(folder)?.[1].replace('--', '/') ?? [])
    .filter(findInHubCache);
}

/** For a name that leads nowhere, if it may be one of the hub's. */
export function notDownloadedError(given: string): InputError | undefined {
  const name = parseHubName(given);
  if (!name?.repository.includes('/')) return undefined;
  const revision = name.revision ? ` --revision ${name.revision}` : '';
  return new InputError(
    given,
    `There is no such file or folder, and no model of that name in ${hubCache()}.`,
    `Check the path, or download the model: hf download ${name.repository}${revision}`,
  );
}

function findPart(given: string, folders: string[]): string | undefined {
  const candidates = folders.map((folder) => resolve(folder, withHome(given)));
  return candidates.find(existsSync) ?? findInHubCache(given);
}

/** A path that exists is never cut, whatever plus signs it has. */
export function splitReference(
  given: string,
  folders = [process.cwd()],
): { model: string; adapter?: string } {
  if (!given.includes('+') || findPart(given, folders)) return { model: given };
  const cuts = [...given.matchAll(/(?<=.)\+(?=.)/g)].map(({ index }) => ({
    model: given.slice(0, index),
    adapter: given.slice(index + 1),
  }));
  const found = (part: string): number => Number(findPart(part, folders) !== undefined);
  const likelihood = ({ model, adapter }: (typeof cuts)[number]): number =>
    found(model) +
    found(adapter) +
    Number(Boolean(parseHubName(model) && parseHubName(adapter))) / 2;
  const [best] = cuts.toSorted((a, b) => likelihood(b) - likelihood(a));
  return best && likelihood(best) > 0 ? best : { model: given };
}

/**
 * With absolute paths: under the first of `folders` that has it, or in the hub's cache. A name of
 * the hub's that is not there stays as it is, so that opening it can say how to get it.
 */
export function resolveReference(given: string, folders: string[]): string {
  const find = (part: string): string => {
    const isLocal = folders.some((folder) => existsSync(resolve(folder, part.split('/')[0])));
    const unknown =
      !isLocal && notDownloadedError(part) ? part : resolve(folders[0], withHome(part));
    return findPart(part, folders) ?? unknown;
  };
  const { model, adapter } = splitReference(given, folders);
  return adapter === undefined ? find(model) : `${find(model)}+${find(adapter)}`;
}
