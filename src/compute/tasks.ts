// A task is a synchronous function of plain data that any thread of the pool can run.
import { CancelledError } from '../protocol/errors';
import { withScratch } from './memory';

export interface Task<Input, Output> {
  name: string;
  run(input: Input): Output;
}

const registry = new Map<string, Task<never, unknown>>();

/** A thread knows a task once `worker/thread.ts` imports the module that defines it. */
export function defineTask<Input, Output>(
  name: string,
  run: (input: Input) => Output,
): Task<Input, Output> {
  const task = { name, run };
  registry.set(name, task);
  return task;
}

let stopFlag: Int32Array | undefined;

/** Ends the running task if its job was cancelled. Cheap enough to call for every chunk. */
export function stopIfCancelled(): void {
  if (stopFlag && Atomics.load(stopFlag, 0) !== 0) throw new CancelledError();
}

export function runTask(name: string, input: unknown, flag?: Int32Array): unknown {
  const task = registry.get(name);
  if (!task) throw new Error(`This thread does not know the task "${name}".`);
  stopFlag = flag;
  try {
    stopIfCancelled();
    return withScratch(() => task.run(input as never));
  } finally {
    stopFlag = undefined;
  }
}
