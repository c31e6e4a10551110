// How much memory work may count on.
import { freemem, totalmem } from 'node:os';
import { InputError } from '../protocol/errors';

/** A size that the user gave in gigabytes, in bytes. */
export function gigabytesIn(variable: string): number | undefined {
  const given = process.env[variable]?.trim();
  if (!given) return undefined;
  if (Number(given) >= 0) return Number(given) * 1e9;
  throw new InputError(
    variable,
    `"${given}" is not a number of gigabytes.`,
    'Give one, such as 8.',
  );
}

/** The user's, which the editor sets from weightsmith.memoryLimit. 0 is none. */
export function memoryLimit(): number {
  return gigabytesIn('WEIGHTSMITH_MEMORY_LIMIT') || Infinity;
}

export function machineMemory(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity, memoryLimit());
}

export function availableMemory(): number {
  // Only Linux counts its file cache as free.
  const free = process.platform === 'linux' ? freemem() + process.memoryUsage.rss() : Infinity;
  return Math.min(free, machineMemory());
}

/** As it would follow "and". */
export function whoAllows(bytes: number): string {
  return bytes === memoryLimit() ? 'the memory limit is' : 'this machine has';
}
