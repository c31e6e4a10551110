// Keeps each finished stage of a long job in the cache, so that the same job can go on from there.
import { createHash, randomBytes } from 'node:crypto';
import { copyFileSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { version } from '../../../package.json';
import { isFile, isRecord, statIfPresent } from '../../checkpoint/files';
import { openPart, writePart, type Contents, type Part } from '../../checkpoint/parts';
import { InputError } from '../../protocol/errors';
import { DivergedError } from '../../train/descent';
import { cacheFolder } from '../cacheFolder';

const KIND = 'stage';
const ENDING = '.safetensors';
const KEPT_FOR_MS = 7 * 24 * 3_600_000;

/** The cache only saves time, so a job goes on without one that is full, read-only or being cleared. */
function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (error instanceof Error && ('code' in error || error instanceof InputError))
      return undefined;
    throw error;
  }
}

/** How the result is measured does not bear on it, so the choice of a search goes on from its trial. */
function withoutScoring(key: string, value: unknown): unknown {
  if (key !== 'parameters' || !isRecord(value)) return value;
  const settings = { ...value, scored_on: value.scored_on && true, latency: undefined };
  return Object.entries(settings)
    .filter(([, each]) => each !== undefined)
    .sort(([a], [b]) => (a < b ? -1 : 1));
}

export class Journal {
  private readonly root = join(cacheFolder(), 'learning');
  private readonly folder: string;

  /** `job` is plain JSON that differs whenever the result might. */
  constructor(job: unknown) {
    const key = createHash('sha256')
      .update(JSON.stringify([version, job], withoutScoring))
      .digest('hex');
    this.folder = join(this.root, key.slice(0, 32));
  }

  finishedStages(): number {
    return attempt(() => readdirSync(this.folder))?.filter((x) => x.endsWith(ENDING)).length ?? 0;
  }

  /** The job reads its own copy in `scratch`, which another job with the same key cannot remove. */
  async stage<Facts>(
    scratch: string,
    name: string,
    work: () => Contents<Facts> | Promise<Contents<Facts>>,
    onResumed?: () => void,
  ): Promise<Part<Facts>> {
    const [own, kept] = [scratch, this.folder].map((folder) => join(folder, name + ENDING));
    mkdirSync(scratch, { recursive: true });
    if (isFile(kept)) {
      attempt(() => copyFileSync(kept, own));
      const part = await openPart(own, KIND).catch(() => rmSync(own, { force: true }));
      if (part) {
        onResumed?.();
        return part as Part<Facts>;
      }
    }
    writePart(own, KIND, await work());
    attempt(() => this.keep(own, kept));
    return (await openPart(own, KIND)) as Part<Facts>;
  }

  /** The stages of a run that diverged are nothing to go on from. */
  async unlessDiverged<T>(work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      if (error instanceof DivergedError) this.discard();
      throw error;
    }
  }

  /** Removes this job's stages, and those of jobs that nobody has come back to. */
  discard(): void {
    for (const name of attempt(() => readdirSync(this.root)) ?? []) {
      const folder = join(this.root, name);
      const isStale = Date.now() - (statIfPresent(folder)?.mtimeMs ?? 0) > KEPT_FOR_MS;
      if (folder === this.folder || (isStale && /^[0-9a-f]{32}$/.test(name)))
        attempt(() => rmSync(folder, { recursive: true, force: true }));
    }
  }

  private keep(own: string, kept: string): void {
    const partial = `${kept}.${randomBytes(4).toString('hex')}`;
    mkdirSync(this.folder, { recursive: true });
    try {
      copyFileSync(own, partial);
      renameSync(partial, kept);
    } finally {
      rmSync(partial, { force: true });
    }
  }
}
