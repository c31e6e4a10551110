// Runs one candidate into a scratch folder, and scores it on the validation examples.
import { mkdirSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import type { Destination } from '../../checkpoint/staging';
import type { Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import type { TaskAccuracy } from '../../protocol/accuracy';
import { CancelledError, InputError } from '../../protocol/errors';
import type { Report } from '../../protocol/merge';
import type { ParameterValues } from '../../protocol/methods';
import type { WritingStep } from '../recipe/order';
import type { Writing } from '../writing';
import { withParameters, type Candidate } from './brief';

/** Plain JSON, so that a part of a search on a cluster can hand it on. */
export interface Measurement {
  loss: number;
  /** The standard error of the loss; for a merge it is not needed, and 0. */
  margin: number;
  /** From the original's answers. It settles ties. */
  divergence: number;
  bytes: number;
  samples: number;
  seconds: number;
  /** What its method chose on the examples that it learned from. */
  tuned: ParameterValues;
  pinned?: ParameterValues;
}

export type Outcome = Measurement | { status: 'refused' | 'unfinished'; reason: string };

export type Preparer = (step: WritingStep, context: Context) => Promise<Writing>;

/** Shares count in points. Of a perplexity, it is the percentage that is not retained, and of a log-likelihood nats. */
export function pointsLost({ metric, delta, prr }: TaskAccuracy): number {
  if (metric === 'perplexity') return 100 * (1 - (prr ?? 0));
  return (metric === 'log-likelihood' ? -1 : -100) * (delta ?? NaN);
}

function marginOf(task: TaskAccuracy): number {
  const { metric, interval, expert } = task;
  if (!interval) return 0;
  const error = (interval[1] - interval[0]) / (2 * 1.96);
  if (metric === 'perplexity') return (100 * error) / (expert ?? Infinity);
  return Math.abs(pointsLost({ ...task, delta: error }));
}

function measurementOf(report: Report, writing: Writing, seconds: number): Outcome {
  const { accuracy } = report;
  if (!accuracy) return { status: 'refused', reason: 'It does not fit in memory to be measured.' };
  const loss =
    report.kind === 'merge' ? 100 * (1 - (accuracy.prr ?? NaN)) : pointsLost(accuracy.tasks[0]);
  if (!Number.isFinite(loss)) return { status: 'refused', reason: 'Its score is not a number.' };
  const isSparse = report.kind === 'prune' && report.after.weights === report.before.weights;
  const tuned = report.kind === 'merge' && !writing.resumes ? (report.tuning?.tuned ?? []) : [];
  return {
    loss: Number(loss.toFixed(4)),
    margin: report.kind === 'merge' ? 0 : Number(marginOf(accuracy.tasks[0]).toFixed(4)),
    divergence: sum(accuracy.tasks.map(({ klDivergence }) => klDivergence ?? 0)),
    bytes:
      report.kind === 'merge'
        ? writing.bytes
        : isSparse
          ? report.after.compressedBytes
          : report.bytes,
    samples: sum(accuracy.tasks.map(({ samples }) => samples)),
    seconds,
    tuned: Object.fromEntries(tuned.map((name) => [name, [report.parameters[name]].flat()[0]])),
  };
}

export interface Ready extends Pick<Writing, 'bytes' | 'seconds' | 'resumes'> {
  run(mostSeconds: number): Promise<Outcome>;
}

export class Bench {
  /** They keep their stages until the chosen one has been written from them. */
  private readonly ran: Writing[] = [];

  constructor(
    private readonly prepare: Preparer,
    private readonly destination: Destination,
    private readonly scratch: string,
    private readonly context: Context,
  ) {}

  /** Gives the refusal of one that does not apply. */
  async ready({ step }: Candidate): Promise<Ready | InputError> {
    const { signal: outer } = this.context;
    const clock = new AbortController();
    const context = {
      ...this.context,
      signal: outer ? AbortSignal.any([outer, clock.signal]) : clock.signal,
    };
    const settings = {
      scored_on: 'validation',
      latency: step.kind === 'merge' ? undefined : false,
    };
    const started = performance.now();
    const writing = await this.prepare(withParameters(step, settings), context).catch(asRefusal);
    if (writing instanceof InputError) return writing;
    const run = async (mostSeconds: number): Promise<Outcome> => {
      const { kind, path: name } = this.destination;
      const path = join(this.scratch, 'candidate', basename(name));
      mkdirSync(kind === 'folder' ? path : join(path, '..'), { recursive: true });
      // A timer holds 31 bits of milliseconds.
      const timer = setTimeout(() => clock.abort(), Math.min(1000 * mostSeconds, 2 ** 31 - 1));
      this.ran.push(writing);
      try {
        const report = await writing.write(path, context, join(this.scratch, 'work'));
        const outcome = measurementOf(report, writing, (performance.now() - started) / 1000);
        // A file's ending settles the format, and the candidate may be made again in a folder.
        if ('tuned' in outcome && kind !== 'folder' && report.kind !== 'merge')
          outcome.pinned = { format: report.format };
        return outcome;
      } catch (error) {
        if (error instanceof CancelledError && !outer?.aborted)
          return { status: 'unfinished', reason: 'The time ran out.' };
        return { status: 'refused', reason: asRefusal(error).problem };
      } finally {
        clearTimeout(timer);
        rmSync(this.scratch, { recursive: true, force: true });
      }
    };
    const { bytes, seconds, resumes } = writing;
    return { bytes, seconds, resumes, run };
  }

  finish(): void {
    for (const writing of this.ran) writing.finish?.();
  }
}

export function asRefusal(error: unknown): InputError {
  if (error instanceof InputError) return error;
  throw error;
}
