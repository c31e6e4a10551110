// A thread that ends the worker when its main thread cannot, being stuck in a model's batch, say.
import { Worker } from 'node:worker_threads';
import { memoryLimit } from '../compute/machine';
import { OVER_MEMORY_LIMIT } from '../protocol/errors';

/** Time for jobs to clean up once the editor has gone. */
export const CLEANUP_GRACE_MS = 5000;
const LOOK_EVERY_MS = 250;

const WATCHDOG = `
const { parent, limit, grace, every, message } = require('node:worker_threads').workerData;
const end = () => process.kill(process.pid, 'SIGKILL');
let ending;
setInterval(() => {
  if (process.memoryUsage.rss() > limit) {
    try { require('node:fs').writeSync(2, message); } finally { end(); }
  }
  try {
    // Windows goes on naming a parent that has ended.
    process.kill(parent, 0);
    if (process.ppid === parent) return;
  } catch {}
  ending ??= setTimeout(end, grace);
}, every);`;

export function startWatchdog(): void {
  const workerData = {
    parent: process.ppid,
    limit: memoryLimit(),
    grace: CLEANUP_GRACE_MS,
    every: LOOK_EVERY_MS,
    message: OVER_MEMORY_LIMIT,
  };
  new Worker(WATCHDOG, { eval: true, workerData }).unref();
}
