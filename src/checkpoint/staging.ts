// Outputs are built in a hidden folder beside their place and renamed into it when complete.
import { randomBytes } from 'node:crypto';
import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  renameSync,
  rmdirSync,
  rmSync,
  statfsSync,
} from 'node:fs';
import { open } from 'node:fs/promises';
import { hostname } from 'node:os';
import { basename, dirname, join, resolve, sep } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { InputError, throwIfCancelled } from '../protocol/errors';
import { formatBytes } from '../protocol/format';
import type { ModelFormat } from '../protocol/model';
import { explained, isWithin, readJsonObject, realPath, statIfPresent } from './files';

export const RECIPE_FILE = 'weightsmith-recipe.yaml';
export const REPORT_FILE = 'weightsmith-report.json';

const PARTIAL = '.weightsmith-partial-';
const STAGING_PREFIX = `${PARTIAL}${hostname().replace(/\W/g, '_')}-`;
const OWN_STAGING = `${STAGING_PREFIX}${process.pid}-`;
const FLUSH_EVERY_MS = 50;

export interface Destination {
  path: string;
  kind: ModelFormat | 'folder';
  force: boolean;
}

export function destinationOf(out: string, force: boolean): Destination {
  const extension = /\.(safetensors|onnx)$/i.exec(out)?.[1].toLowerCase() as
    ModelFormat | undefined;
  return { path: resolve(out), kind: extension ?? 'folder', force };
}

/** Refuses a destination that would cost the user an input, or anything else they did not give up. */
export function checkDestination(destination: Destination, inputs: string[]): void {
  const { path, kind } = destination;
  const targets = kind === 'onnx' ? [path, `${path}.data`] : [path];
  for (const target of targets.map(realPath)) {
    const existing = statIfPresent(target);
    for (const input of inputs) {
      // An input that is a link is lost with the link as much as with what it points to.
      const places = [realPath(input), join(realPath(dirname(input)), basename(input))];
      const stats = existing?.isFile() ? statIfPresent(input) : undefined;
      const sameFile =
        stats && stats.ino !== 0 && stats.ino === existing?.ino && stats.dev === existing.dev;
      if (sameFile || places.some((place) => isWithin(target, place))) {
        const problem = `The output ${kind === 'folder' ? 'holds' : 'is also'} the input ${input}.`;
        throw new InputError(path, problem, 'Choose another output: inputs are never overwritten.');
      }
    }
  }
  checkReplaceable(destination);
}

/**
 * How `force` knows a folder is ours to replace. A recipe or a report alone may be a user's copy.
 * The jobs that have no recipe write their report beside weights.
 */
function isOurOutput(folder: string, contents: string[]): boolean {
  if (!contents.includes(REPORT_FILE)) return false;
  if (contents.includes(RECIPE_FILE)) return true;
  return (
    contents.some((name) => name.endsWith('.safetensors')) &&
    !('recipe' in readJsonObject(join(folder, REPORT_FILE)))
  );
}

function checkReplaceable({ path, kind, force }: Destination): void {
  const existing = statIfPresent(path);
  if (!existing) return;
  if (existing.isDirectory() !== (kind === 'folder')) {
    const problem = `A ${existing.isDirectory() ? 'folder' : 'file'} of that name already exists.`;
    throw new InputError(path, problem, 'Choose another output.');
  }
  const contents = kind === 'folder' ? readdirSync(path) : undefined;
  if (contents?.length === 0) return;
  if (contents && !isOurOutput(path, contents)) {
    const problem = 'The folder already exists, with files that Weightsmith did not write.';
    throw new InputError(
      path,
      problem,
      'Choose a new or empty folder; not even --force replaces this one.',
    );
  }
  if (!force)
    throw new InputError(
      path,
      'The output already exists.',
      'Choose another, or pass --force to replace it.',
    );
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

function isLeftover(name: string): boolean {
  return name.startsWith(STAGING_PREFIX) && !isRunning(parseInt(name.slice(STAGING_PREFIX.length)));
}

/** An unfinished file has its full length and its header, so only its place gives it away. */
export function checkFinished(path: string): void {
  const parts = realPath(path).split(sep);
  const isForeign = (part: string): boolean =>
    part.startsWith(PARTIAL) && !part.startsWith(OWN_STAGING);
  if (parts.some((part, at) => isForeign(part) && parts[at + 1] !== 'replaced'))
    throw new InputError(
      path,
      'This is part of an output that was not finished.',
      'Run its job again, which also clears this away.',
    );
}

/** Removes staging folders beside `out` whose process, on this machine, has died. */
export function sweepLeftovers(out: string): void {
  const parent = dirname(realPath(out));
  for (const name of statIfPresent(parent)?.isDirectory() ? readdirSync(parent) : []) {
    if (!isLeftover(name)) continue;
    try {
      putBack(join(parent, name));
      rmSync(join(parent, name), { recursive: true, force: true });
    } catch {
      // It is another user's, or another job is clearing it. That is no reason to stop this one.
    }
  }
}

/** Returns an earlier output to its place, if it was moved aside and the new one did not follow. */
function putBack(staging: string): void {
  const [aside, parent] = [join(staging, 'replaced'), dirname(staging)];
  const earlier = existsSync(aside) ? readdirSync(aside) : [];
  if (earlier.every((name) => existsSync(join(parent, name)))) return;
  // A data file goes before the model whose name it extends.
  for (const name of earlier.sort().reverse()) renameSync(join(aside, name), join(parent, name));
}

function filesUnder(folder: string): string[] {
  return readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .map((name) => join(folder, name))
    .filter((path) => lstatSync(path).isFile());
}

export async function flush(folder: string): Promise<void> {
  for (const path of filesUnder(folder)) {
    const file = await open(path, 'r+');
    await file.datasync().finally(() => file.close());
  }
}

/** Keeps the disk busy while the threads compute, instead of leaving all the flushing to the end. */
async function whileFlushing<T>(folder: string, work: Promise<T>): Promise<T> {
  let working = true;
  const finished = work.then(
    () => (working = false),
    () => (working = false),
  );
  try {
    while (await Promise.race([finished, sleep(FLUSH_EVERY_MS, true)]))
      if (working) await flush(folder);
  } finally {
    await finished;
  }
  return work;
}

function checkFreeSpace(out: string, folder: string, needed: number): void {
  const { bavail, bsize, blocks } = statfsSync(folder);
  // Some network file systems report no sizes at all.
  if (blocks === 0 || bavail * bsize >= needed) return;
  const problem = `The output needs ${formatBytes(needed)}, and its disk has ${formatBytes(bavail * bsize)} free.`;
  throw new InputError(out, problem, 'Free some space, or write to another disk.');
}

function moveIntoPlace(staging: string, target: string): void {
  const [fresh, aside] = [join(staging, 'new'), join(staging, 'replaced')];
  const [parent, name] = [dirname(target), basename(target)];
  const companions = readdirSync(fresh).filter((other) => other !== name);
  if (companions.length === 0 && !statIfPresent(target)?.isDirectory())
    return renameSync(join(fresh, name), target);
  mkdirSync(aside);
  try {
    // The output goes first and comes last, so that it is never there beside another's data file.
    for (const earlier of [name, ...companions].filter((each) => existsSync(join(parent, each))))
      renameSync(join(parent, earlier), join(aside, earlier));
    for (const each of [...companions, name]) renameSync(join(fresh, each), join(parent, each));
  } catch (error) {
    putBack(staging);
    throw error;
  }
}

/** Removes `folder` and its parents up to `top`, as far as they are empty. */
function removeEmptyFolders(folder: string, top: string): void {
  for (; isWithin(top, folder) && readdirSync(folder).length === 0; folder = dirname(folder))
    rmdirSync(folder);
}

/**
 * Calls `write` with a stand-in for the destination's path (an existing folder, for a folder),
 * then puts the result in place. On any failure nothing is left, and an earlier output stays.
 * `write` may make the folder `scratch` for files that are not part of the result.
 */
export async function writeAtomically<T>(
  destination: Destination,
  bytes: number,
  signal: AbortSignal | undefined,
  write: (path: string, scratch: string) => Promise<T>,
): Promise<T> {
  // A link to a folder leads to where the output should go; a link to a file is replaced itself.
  const target = destination.kind === 'folder' ? realPath(destination.path) : destination.path;
  const parent = dirname(target);
  const staging = join(parent, OWN_STAGING + randomBytes(4).toString('hex'));
  const fresh = join(staging, 'new');
  const standIn = join(fresh, basename(target));
  let firstCreated: string | undefined;
  try {
    firstCreated = mkdirSync(parent, { recursive: true });
    sweepLeftovers(target);
    checkFreeSpace(destination.path, parent, bytes);
    mkdirSync(destination.kind === 'folder' ? standIn : fresh, { recursive: true });
    const result = await whileFlushing(fresh, write(standIn, join(staging, 'scratch')));
    await flush(fresh);
    throwIfCancelled(signal);
    // Again, because another job may have finished the same output in the meantime, and because
    // only now is it known whether a data file comes with it.
    for (const name of readdirSync(fresh))
      checkReplaceable({ ...destination, path: join(parent, name) });
    moveIntoPlace(staging, target);
    return result;
  } catch (error) {
    const failure = explained(error, destination.path);
    const namesStandIn = failure instanceof InputError && isWithin(staging, failure.subject);
    throw namesStandIn
      ? new InputError(destination.path, failure.problem, failure.advice)
      : failure;
  } finally {
    if (existsSync(staging)) rmSync(staging, { recursive: true, force: true });
    if (firstCreated) removeEmptyFolders(parent, firstCreated);
  }
}
