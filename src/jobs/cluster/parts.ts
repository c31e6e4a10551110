// The shares of a job that machines do apart. They meet in a hidden folder beside the output.
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { version } from '../../../package.json';
import { realPath, statIfPresent } from '../../checkpoint/files';
import { flush, writeAtomically, type Destination } from '../../checkpoint/staging';
import type { Context } from '../../compute/context';
import { allOf, sum } from '../../compute/numbers';
import { InputError } from '../../protocol/errors';
import type { RunReport } from '../../protocol/merge';
import { guardInputs, withSideFiles } from '../inputGuard';
import { orderOfSteps } from '../recipe/order';
import { openJob, publish, type Job, type RunRequest } from '../run';
import type { Share, Sharing } from '../writing';

/** It holds counts that may be NaN, which JSON would change. */
const RECEIPT_FILE = 'receipt.bin';

interface Receipt {
  fingerprint: string;
  files: [name: string, stamp: string][];
  facts: unknown;
}

export interface SharedJob extends Job {
  sharing: Sharing;
  /** Differs whenever the output might. */
  fingerprint: string;
}

export interface PartReport {
  kind: 'part';
  /** Counted from 1. */
  part: number;
  parts: number;
  /** An earlier run had finished it. */
  repeated: boolean;
  output: string;
  seconds: number;
}

export function meetingPlace({ path }: Destination): string {
  const target = realPath(path);
  return join(dirname(target), `.${basename(target)}.weightsmith-cluster`);
}

function folderOf({ destination }: Job, { index, count }: Share): string {
  return join(meetingPlace(destination), `part-${index + 1}-of-${count}`);
}

/** Without the inode, and to the second, so that every node of a shared file system sees the same. */
function stampOf(path: string): string {
  const stats = statIfPresent(path);
  return stats ? `${stats.size}:${Math.floor(stats.mtimeMs / 1000)}` : '';
}

/** Refuses a job that cannot be split, and an output that could not be put in place. */
export async function openSharedJob(request: RunRequest, context: Context): Promise<SharedJob> {
  const job = await openJob(request, context);
  const { recipe, chain } = job;
  const [{ kind, step }] = orderOfSteps(recipe).writing;
  const { sharing = `a ${kind} step works on the whole model at once` } = chain;
  if (typeof sharing === 'string')
    throw new InputError(
      `Method "${step.method}"`,
      `It cannot be split, since ${sharing}.`,
      'Run it on one machine.',
    );
  const inputs = withSideFiles(chain.inputs).map((path) => [path, stampOf(path)]);
  const fingerprint = createHash('sha256')
    .update(JSON.stringify([version, recipe, inputs]))
    .digest('hex');
  return { ...job, sharing, fingerprint };
}

/** Or what is wrong with the part, as it would follow its name. */
function receiptIn(folder: string, { fingerprint }: SharedJob): Receipt | string {
  if (!existsSync(folder)) return 'is not finished';
  try {
    const receipt = deserialize(readFileSync(join(folder, RECEIPT_FILE))) as Receipt;
    if (receipt.fingerprint !== fingerprint)
      return 'is of another recipe, other inputs or another version';
    const isWhole = receipt.files.every(([name, stamp]) => stampOf(join(folder, name)) === stamp);
    return isWhole && readdirSync(folder).length === receipt.files.length + 1
      ? receipt
      : 'has changed since it was written';
  } catch {
    return 'is damaged';
  }
}

/** Appears whole or not at all, and does nothing if it is there already. */
export async function runPart(
  request: RunRequest,
  share: Share,
  context: Context,
): Promise<PartReport> {
  const started = performance.now();
  const job = await openSharedJob(request, context);
  const folder = folderOf(job, share);
  const isDone = (): boolean => typeof receiptIn(folder, job) !== 'string';
  const repeated = isDone();
  if (!repeated) {
    rmSync(folder, { recursive: true, force: true });
    const checkInputs = guardInputs(job.chain.inputs);
    const destination = { path: folder, kind: 'folder', force: false } as const;
    await writeAtomically(
      destination,
      job.sharing.bytesOf(share),
      context.signal,
      async (path, scratch) => {
        const facts = await job.sharing.work(share, path, context, scratch);
        checkInputs();
        await flush(path);
        const files = readdirSync(path).map((name): [string, string] => [
          name,
          stampOf(join(path, name)),
        ]);
        writeFileSync(
          join(path, RECEIPT_FILE),
          serialize({ fingerprint: job.fingerprint, files, facts } satisfies Receipt),
        );
      },
    ).catch((error: unknown) => {
      // A requeued part may find that its first run finished after all.
      if (!isDone()) throw error;
    });
  }
  return {
    kind: 'part',
    part: share.index + 1,
    parts: share.count,
    repeated,
    output: folder,
    seconds: (performance.now() - started) / 1000,
  };
}

/** Checks all parts, does what is left of the recipe, and puts the output in place. */
export async function joinParts(
  request: RunRequest,
  count: number,
  context: Context,
): Promise<RunReport> {
  const job = await openSharedJob(request, context);
  const found = allOf(count).map((index) => {
    const folder = folderOf(job, { index, count });
    return { folder, receipt: receiptIn(folder, job) };
  });
  const faults = found.flatMap(({ receipt }, at) =>
    typeof receipt === 'string' ? `part ${at + 1} ${receipt}` : [],
  );
  if (faults.length > 0)
    throw new InputError(
      meetingPlace(job.destination),
      `Of ${count} parts, ${faults.join(', ')}.`,
      `Run those again with --part K/${count}, or submit the job again: finished parts are not repeated.`,
    );
  job.sharing.adopt(
    found.map(({ folder, receipt }) => ({ folder, facts: (receipt as Receipt).facts })),
  );
  const written = sum(allOf(count).map((index) => job.sharing.bytesOf({ index, count })));
  const report = await publish(job, context, written);
  rmSync(meetingPlace(job.destination), { recursive: true, force: true, maxRetries: 3 });
  return report;
}
