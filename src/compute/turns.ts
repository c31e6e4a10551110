import { CancelledError, throwIfCancelled } from '../protocol/errors';

/** Runs work one piece at a time, in the order it was asked for. */
export class Turns {
  private last: Promise<unknown> = Promise.resolve();

  /** A cancel ends the wait at once. Work that has begun has to notice it itself. */
  take<T>({ signal }: { signal?: AbortSignal }, work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      throwIfCancelled(signal);
      const giveUp = (): void => reject(new CancelledError());
      signal?.addEventListener('abort', giveUp);
      this.last = this.last
        .then(() => {
          signal?.removeEventListener('abort', giveUp);
          throwIfCancelled(signal);
          return work();
        })
        .then(resolve, reject);
    });
  }
}
