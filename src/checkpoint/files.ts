// File access whose failures say what happened and what to do.
import {
  closeSync,
  fstatSync,
  openSync,
  readSync,
  realpathSync,
  statSync,
  writeSync,
  type Stats,
} from 'node:fs';
import { basename, dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';
import { InputError, messageOf } from '../protocol/errors';
import { parsePythonJson, surveyJson } from './json';
import { checkLimit, LIMITS } from './limits';
import type { Stamp } from './types';

const SYSTEM_ERRORS: Record<string, [problem: string, advice: string]> = {
  ENOENT: ['There is no such file or folder.', 'Check the path.'],
  ENOTDIR: ['Part of the path is a file, not a folder.', 'Check the path.'],
  EEXIST: ['Part of the path is a file, not a folder.', 'Choose another path.'],
  EISDIR: ['This is a folder, not a file.', 'Name a file.'],
  ELOOP: ['Its symbolic links go round in a circle.', 'Repair the link.'],
  ENAMETOOLONG: ['The path is too long.', 'Use a shorter one.'],
  EACCES: ['Permission was denied.', 'Change its permissions, or use another place.'],
  EPERM: ['Permission was denied.', 'Change its permissions, or use another place.'],
  EROFS: ['The file system is read-only.', 'Write somewhere else.'],
  ENOSPC: ['The disk is full.', 'Free some space, or write to another disk.'],
  EDQUOT: ['The disk quota is used up.', 'Free some space, or write to another disk.'],
  EFBIG: [
    'The file is larger than this system allows.',
    'Write to another disk, or in smaller shards.',
  ],
  EBUSY: ['Another program has it open.', 'Close that program, then try again.'],
  ENOTEMPTY: ['Another job wrote the same output just now.', 'Choose another output.'],
  EMFILE: ['Too many files are open.', 'Raise the limit (ulimit -n), or use fewer models.'],
  ESTALE: ['The network drive has lost the file.', 'Check the mount, then try again.'],
  ERR_INVALID_ARG_VALUE: ['No file can have this name.', 'Check the path.'],
  EIO: ['The disk reported an error.', 'Check the disk or the mount, then try again.'],
};

/** An input error for a failure of the system that the user can act on; any other error as it is. */
export function explained(error: unknown, path: string): unknown {
  const explanation = SYSTEM_ERRORS[(error as NodeJS.ErrnoException | undefined)?.code ?? ''];
  return explanation ? new InputError(path, ...explanation) : error;
}

export function explaining<T>(path: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw explained(error, path);
  }
}

/** Follows links; undefined where nothing can be reached. */
export function statIfPresent(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}

export function isFile(path: string): boolean {
  return statIfPresent(path)?.isFile() ?? false;
}

export function stampOf(stats: Stats): Stamp {
  return `${stats.size}:${stats.mtimeMs}:${stats.ino}`;
}

export function changedError(path: string): InputError {
  return new InputError(
    path,
    'The file changed while it was being read.',
    'Wait until it is complete, then try again.',
  );
}

/** The path with its links resolved, as far as it exists. */
export function realPath(path: string): string {
  const absolute = resolve(path);
  try {
    return realpathSync(absolute);
  } catch {
    const parent = dirname(absolute);
    return parent === absolute ? absolute : join(realPath(parent), basename(absolute));
  }
}

/** Whether `path` is `folder` or lies under it, going by the names alone. */
export function isWithin(folder: string, path: string): boolean {
  const way = relative(folder, path);
  return way !== '..' && !way.startsWith(`..${sep}`) && !isAbsolute(way);
}

export interface OpenFile {
  path: string;
  size: number;
  stamp: Stamp;
  /** Up to `length` bytes; fewer at the end of the file. */
  read(position: number, length: number): Buffer;
}

export function withFile<T>(path: string, work: (file: OpenFile) => T): T {
  return explaining(path, () => {
    // Opening a pipe would wait for ever.
    if (!statSync(path).isFile())
      throw new InputError(path, 'This is not a regular file.', 'Name a file on disk.');
    const descriptor = openSync(path, 'r');
    try {
      const stats = fstatSync(descriptor);
      const read = (position: number, length: number): Buffer => {
        const bytes = Buffer.allocUnsafe(Math.max(0, Math.min(length, stats.size - position)));
        readFully(descriptor, bytes, position, path);
        return bytes;
      };
      return work({ path, size: stats.size, stamp: stampOf(stats), read });
    } finally {
      closeSync(descriptor);
    }
  });
}

export function readFully(
  descriptor: number,
  into: Uint8Array,
  position: number,
  path: string,
): void {
  for (let done = 0; done < into.length;) {
    const got = readSync(descriptor, into, done, into.length - done, position + done);
    if (got === 0) throw changedError(path);
    done += got;
  }
}

export function writeFully(descriptor: number, bytes: Uint8Array, position: number): void {
  for (let done = 0; done < bytes.length;) {
    done += writeSync(descriptor, bytes, done, bytes.length - done, position + done);
  }
}

export function readWhole(path: string, limit: Parameters<typeof checkLimit>[2]): Buffer {
  return withFile(path, (file) => {
    checkLimit(path, file.size, limit);
    return file.read(0, file.size);
  });
}

export function readText(path: string, limit = LIMITS.settingsBytes): string {
  return decodeText(readWhole(path, limit));
}

/** Reads UTF-8 or UTF-16, with or without a byte order mark, and otherwise Windows-1252. */
export function decodeText(bytes: Buffer): string {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first > 0 && second === 0))
    return new TextDecoder('utf-16le').decode(bytes);
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0))
    return new TextDecoder('utf-16be').decode(bytes);
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
  } catch {
    // Unless it streams, Node 20 decodes this as Latin-1, which lacks curly quotes and the euro.
    return new TextDecoder('windows-1252').decode(bytes, { stream: true });
  }
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function readJsonObject(path: string): Record<string, unknown> {
  const text = readText(path);
  surveyJson(path, Buffer.from(text));
  let value: unknown;
  try {
    value = parsePythonJson(text);
  } catch (error) {
    throw new InputError(
      path,
      `It is not valid JSON (${messageOf(error)}).`,
      'Repair it or download it again.',
    );
  }
  if (isRecord(value)) return value;
  throw new InputError(
    path,
    'It does not hold a JSON object.',
    'Check that this is the right file.',
  );
}
