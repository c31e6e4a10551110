// The editor's worker: a child process, so that a crash or running out of memory ends only this.
import { join } from 'node:path';
import { ThreadPool } from '../compute/pool';
import type { NoApi, WorkerApi } from '../protocol/api';
import { Channel } from '../protocol/channel';
import { workerHandlers } from './handlers';
import { CLEANUP_GRACE_MS, startWatchdog } from './watchdog';

startWatchdog();

const threads = Number(process.argv[2]) || undefined;
const pool = new ThreadPool(join(__dirname, 'thread.js'), threads);
const channel = new Channel<NoApi, WorkerApi>(
  // The editor can go before we hear of it. Without a callback, that failed write would be fatal.
  (envelope) => process.connected && process.send?.(envelope, undefined, undefined, () => {}),
  workerHandlers(pool),
);

/** Cancels everything. Idle threads do not hold the process, so it ends once jobs have cleaned up. */
function stop(): void {
  channel.close();
  if (process.connected) process.disconnect();
  setTimeout(() => process.exit(1), CLEANUP_GRACE_MS).unref();
}

process.on('message', (envelope) => channel.receive(envelope));
process.on('disconnect', stop);
process.on('SIGTERM', stop);
