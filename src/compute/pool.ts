import { availableParallelism } from 'node:os';
import { parentPort, Worker } from 'node:worker_threads';
import { CancelledError, fromWireError, toWireError, type WireError } from '../protocol/errors';
import { pause } from './pause';
import { runTask, type Task } from './tasks';

export interface Pool {
  readonly size: number;
  /** Starts its threads now, so that they load while the caller is still planning. */
  warmUp?(): void;
  /** Settles only once the task has stopped, so that a caller may then remove what it wrote to. */
  run<Input, Output>(
    task: Task<Input, Output>,
    input: Input,
    signal?: AbortSignal,
  ): Promise<Output>;
}

/** More threads than this cost memory and gain nothing: the disk is the limit by then. */
const MOST_THREADS_BY_DEFAULT = 8;

function defaultThreadCount(): number {
  return Math.min(availableParallelism(), MOST_THREADS_BY_DEFAULT);
}

/** Runs tasks on the calling thread, for work too small to be worth a message. */
export const inlinePool: Pool = {
  size: 1,
  async run<Input, Output>(task: Task<Input, Output>, input: Input, signal?: AbortSignal) {
    await pause({ signal });
    return runTask(task.name, input) as Output;
  },
};

interface Order {
  name: string;
  input: unknown;
  stop: Int32Array;
}

type Reply = { output: unknown } | { error: WireError };

interface Assignment extends Order {
  settle(reply: Reply): void;
}

/**
 * Threads start when there is work for them, and take tasks in the order they were asked for.
 * Idle threads do not keep the process alive.
 */
export class ThreadPool implements Pool {
  private readonly queue: Assignment[] = [];
  private readonly threads = new Map<Worker, Assignment | undefined>();
  private readonly stopFlags = new WeakMap<AbortSignal, Int32Array>();
  private readonly neverStop = new Int32Array(new SharedArrayBuffer(4));

  constructor(
    private readonly script: string,
    readonly size: number = defaultThreadCount(),
  ) {}

  run<Input, Output>(
    task: Task<Input, Output>,
    input: Input,
    signal?: AbortSignal,
  ): Promise<Output> {
    if (signal?.aborted) return Promise.reject(new CancelledError());
    return new Promise((resolve, reject) => {
      const settle = (reply: Reply): void =>
        'error' in reply ? reject(fromWireError(reply.error)) : resolve(reply.output as Output);
      this.queue.push({ name: task.name, input, stop: this.stopFlagOf(signal), settle });
      this.dispatch();
    });
  }

  warmUp(): void {
    while (this.threads.size < this.size) {
      const thread = this.startThread();
      this.threads.set(thread, undefined);
      thread.unref();
    }
  }

  /** A busy thread reads no messages, so a cancel reaches it through shared memory. */
  private stopFlagOf(signal?: AbortSignal): Int32Array {
    if (!signal) return this.neverStop;
    const known = this.stopFlags.get(signal);
    if (known) return known;
    const flag = new Int32Array(new SharedArrayBuffer(4));
    signal.addEventListener('abort', () => Atomics.store(flag, 0, 1), { once: true });
    this.stopFlags.set(signal, flag);
    return flag;
  }

  private dispatch(): void {
    while (this.queue.length > 0) {
      const idle = [...this.threads].find(([, assignment]) => !assignment)?.[0];
      const thread = idle ?? (this.threads.size < this.size ? this.startThread() : undefined);
      if (!thread) return;
      const [assignment] = this.queue.splice(0, 1);
      this.threads.set(thread, assignment);
      thread.ref();
      const { name, input, stop } = assignment;
      thread.postMessage({ name, input, stop } satisfies Order);
    }
  }

  private startThread(): Worker {
    // Tasks make little garbage; a small young generation keeps each thread's footprint small.
    const thread = new Worker(this.script, { resourceLimits: { maxYoungGenerationSizeMb: 8 } });
    thread.on('message', (reply: Reply) => {
      const assignment = this.threads.get(thread);
      this.threads.set(thread, undefined);
      thread.unref();
      this.dispatch();
      assignment?.settle(reply);
    });
    const retire = (error: unknown): void => {
      this.threads.get(thread)?.settle({ error: toWireError(error) });
      this.threads.delete(thread);
      this.dispatch();
    };
    thread.on('error', retire);
    thread.on('exit', () => retire(new Error('A compute thread stopped unexpectedly.')));
    return thread;
  }
}

/** Makes the calling worker thread take tasks from a `ThreadPool`. */
export function serveTasks(): void {
  parentPort?.on('message', ({ name, input, stop }: Order) => {
    let reply: Reply;
    try {
      reply = { output: runTask(name, input, stop) };
    } catch (error) {
      reply = { error: toWireError(error) };
    }
    parentPort?.postMessage(reply);
  });
}
