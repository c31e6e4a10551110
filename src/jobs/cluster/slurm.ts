// Submits a job's parts to Slurm as an array, and its last step after them. Slurm does the rest.
import { execFile } from 'node:child_process';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Context } from '../../compute/context';
import { InputError } from '../../protocol/errors';
import type { RunRequest } from '../run';
import { meetingPlace, openSharedJob } from './parts';

export interface Submission extends RunRequest {
  /** By default as many as have something to do, up to `USUAL_PARTS`. */
  parts?: number;
  /** The words that start this command line on a node, and the options that it always gets. */
  command: string[];
  options: string[];
  sbatchOptions: string[];
}

export interface SubmissionReport {
  kind: 'slurm';
  parts: number;
  /** Slurm's ids. */
  arrayJob: string;
  joinJob: string;
  output: string;
}

const USUAL_PARTS = 16;
/** They would undo the split, or hide the ids of the jobs. */
const OURS = /^(--(arr|wr|test|qu|cluster(s)?(=|$))|-[aMQ])/;

/** For a POSIX shell, to which nothing between single quotes is special. */
export function quoted(word: string): string {
  return `'${word.replaceAll("'", "'\\''")}'`;
}

function sbatch(options: string[], script: string, { signal }: Context): Promise<string> {
  return new Promise((resolve, reject) => {
    const child = execFile('sbatch', options, { signal }, (error, stdout, stderr) => {
      const id = /^(\d+)(;.*)?$/m.exec(stdout)?.[1];
      if (!error && id) return resolve(id);
      reject(
        error?.code === 'ENOENT'
          ? new InputError(
              'sbatch',
              'It is not on the PATH.',
              'Run this on a machine that can submit to Slurm, or run each --part yourself.',
            )
          : new InputError(
              'sbatch',
              stderr.trim() || (error?.message ?? 'It gave no job id.'),
              'Check the options after --.',
            ),
      );
    });
    // If it ends without reading the script, its own message says why.
    child.stdin?.on('error', () => undefined).end(script);
  });
}

export async function submit(submission: Submission, context: Context): Promise<SubmissionReport> {
  const { command, options, sbatchOptions, force } = submission;
  const taken = sbatchOptions.find((option) => OURS.test(option));
  if (taken)
    throw new InputError(
      `The sbatch option ${taken}`,
      'Weightsmith submits the array and its last step itself.',
      'Leave it out; --parts sets the size of the array.',
    );
  const { recipe, destination, sharing, fingerprint } = await openSharedJob(submission, context);
  const parts = Math.min(submission.parts ?? USUAL_PARTS, sharing.pieces);
  // The jobs may start days later, when the user's own file has changed.
  const file = join(meetingPlace(destination), `recipe-${fingerprint.slice(0, 12)}.json`);
  const created = mkdirSync(meetingPlace(destination), { recursive: true });
  writeFileSync(file, JSON.stringify(recipe));

  const words = [
    ...command,
    'run',
    file,
    '--out',
    destination.path,
    ...options,
    ...(force ? ['--force'] : []),
  ];
  const scriptOf = (last: string): string =>
    `#!/bin/sh\nexec ${words.map(quoted).join(' ')} ${last}\n`;
  const common = ['--job-name=weightsmith', '--requeue', ...sbatchOptions, '--parsable'];
  const arrayJob = await sbatch(
    [...common, `--array=1-${parts}`],
    scriptOf(`--part "$SLURM_ARRAY_TASK_ID/${parts}"`),
    context,
  ).catch((error: unknown) => {
    if (created) rmSync(meetingPlace(destination), { recursive: true });
    throw error;
  });
  // After a failure too, so that its log names the parts that are missing and it does not wait for ever.
  const joinJob = await sbatch(
    [...common, `--dependency=afterany:${arrayJob}`],
    scriptOf(`--join ${parts}`),
    context,
  ).catch((error: unknown) => {
    if (!(error instanceof InputError)) throw error;
    throw new InputError(
      'sbatch',
      `It took the parts as job ${arrayJob}, but not the last step: ${error.problem}`,
      `Once they are done, run this with --join ${parts} in place of --slurm.`,
    );
  });
  return { kind: 'slurm', parts, arrayJob, joinJob, output: destination.path };
}
