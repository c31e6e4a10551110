#!/usr/bin/env node
import { constants } from 'node:os';
import { join } from 'node:path';
import { CommanderError } from 'commander';
import { ThreadPool } from '../compute/pool';
import { CancelledError, InputError } from '../protocol/errors';
import type { CommonOptions } from './commands';
import { buildProgram, type Job } from './program';
import { complain, print, printJson, progressPrinter } from './terminal';

const EXIT_BUG = 1;
const EXIT_BAD_INPUT = 2;
const EXIT_SIGNAL_BASE = 128;

const interruption = new AbortController();
let interruptedCode = EXIT_SIGNAL_BASE;

// Once: the first signal lets the job clean up, and a second one ends the process at once.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
  process.once(signal, () => {
    interruptedCode = EXIT_SIGNAL_BASE + constants.signals[signal];
    interruption.abort();
  });
}

// A reader such as `head` may stop listening early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

async function perform(options: CommonOptions, job: Job): Promise<void> {
  const pool = new ThreadPool(join(__dirname, 'thread.js'), options.threads);
  const output = await job({ pool, signal: interruption.signal, onProgress: progressPrinter() });
  if (options.json) printJson(output.json);
  else print(output.text());
  for (const warning of output.warnings ?? []) complain('warning', warning);
}

function exitCodeOf(error: unknown): number {
  // Commander has printed its own message, or the help.
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT_BAD_INPUT;
  if (error instanceof CancelledError) {
    complain('weightsmith', 'Cancelled. Nothing was written.');
    return interruptedCode;
  }
  if (error instanceof InputError) {
    complain('error', `${error.subject}: ${error.problem}\n${error.advice}`);
    return EXIT_BAD_INPUT;
  }
  complain(
    'internal error',
    `${error instanceof Error ? error.stack : String(error)}\nThis is a bug in Weightsmith.`,
  );
  return EXIT_BUG;
}

buildProgram(perform)
  .parseAsync()
  .catch((error: unknown) => (process.exitCode = exitCodeOf(error)));
