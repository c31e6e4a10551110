import { readdir, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import * as vscode from 'vscode';
import type { Call } from '../protocol/channel';
import { messageOf } from '../protocol/errors';
import { formatProgress } from '../protocol/format';

import type { Progress, ProgressListener } from '../protocol/progress';

import { plainText } from './messages';
import type { Services } from './services';
import { WorkerStoppedError } from './workerClient';

export interface OutputOptions {
  out: string;
  /** The user has already agreed to replace what is there. */
  confirmed?: boolean;
  signal?: AbortSignal;
  onProgress?: ProgressListener;
}

async function holdsSomething(path: string): Promise<boolean> {
  const stats = await stat(path).catch(() => undefined);
  return stats !== undefined && (!stats.isDirectory() || (await readdir(path)).length > 0);
}

async function mayReplace(path: string): Promise<boolean> {
  const detail = 'It stays as it is until the new output is complete.';
  return (
    (await vscode.window.showWarningMessage(
      `Replace ${path}?`,
      { modal: true, detail },
      'Replace',
    )) !== undefined
  );
}

/** Has the worker write `out`, under a notification with the time left and a cancel button. */
export function writeWithProgress<T>(
  { worker, log }: Services,
  options: OutputOptions,
  write: (call: Call<T>) => Promise<T>,
): Thenable<T> {
  const { out } = options;
  const notification = {
    location: vscode.ProgressLocation.Notification,
    title: plainText(basename(out)),
    cancellable: true,
  };
  return vscode.window.withProgress(notification, async (bar, token) => {
    const cancel = new AbortController();
    token.onCancellationRequested(() => cancel.abort());
    const signal = options.signal
      ? AbortSignal.any([options.signal, cancel.signal])
      : cancel.signal;
    let shown = 0;
    const onProgress = (progress: Progress): void => {
      // The bar goes back when a new stage starts.
      bar.report({
        message: plainText(formatProgress(progress)),
        increment: (progress.fraction - shown) * 100,
      });
      shown = progress.fraction;
      options.onProgress?.(progress);
    };
    log.info(`Writing ${out}`);
    try {
      const result = await write({ signal, onProgress });
      log.info(`Wrote ${out}`);
      return result;
    } catch (error) {
      log.warn(`Did not write ${out}: ${messageOf(error)}`);
      // If this fails too, the next job in that folder sweeps up.
      if (error instanceof WorkerStoppedError)
        await worker.request('sweepLeftovers', { out }).catch(() => undefined);
      throw error;
    }
  });
}

/** As `writeWithProgress`, after asking about an earlier output. Null if the user wants to keep that. */
export async function writeOutput<T>(
  services: Services,
  options: OutputOptions,
  write: (force: boolean, call: Call<T>) => Promise<T>,
): Promise<T | null> {
  const force = await holdsSomething(options.out);
  if (force && !options.confirmed && !(await mayReplace(options.out))) return null;
  return writeWithProgress<T>(services, options, (call) => write(force, call));
}
