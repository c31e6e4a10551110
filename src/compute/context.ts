import { setMaxListeners } from 'node:events';
import { throwIfCancelled } from '../protocol/errors';
import type { ProgressListener } from '../protocol/progress';
import type { Pool } from './pool';
import type { Task } from './tasks';

/** What a job runs with. */
export interface Context {
  pool: Pool;
  signal?: AbortSignal;
  onProgress?: ProgressListener;
}

export function runOn<Input, Output>(
  context: Context,
  task: Task<Input, Output>,
  input: Input,
): Promise<Output> {
  return context.pool.run(task, input, context.signal);
}

/**
 * Maps items with just enough in flight to keep the pool busy, so that another job's tasks get a
 * turn. The first failure cancels the rest, and is thrown once they have all stopped.
 */
export async function mapConcurrently<Item, Output>(
  context: Context,
  items: Iterable<Item>,
  work: (item: Item, context: Context) => Promise<Output>,
): Promise<Output[]> {
  throwIfCancelled(context.signal);
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  const cancel = (): void => controller.abort();
  context.signal?.addEventListener('abort', cancel);

  const inner = { ...context, signal: controller.signal };
  const iterator = items[Symbol.iterator]();
  const outputs: Output[] = [];
  const failures: unknown[] = [];
  let taken = 0;
  const lane = async (): Promise<void> => {
    try {
      while (!controller.signal.aborted) {
        const next = iterator.next();
        if (next.done) return;
        const index = taken++;
        outputs[index] = await work(next.value, inner);
      }
    } catch (error) {
      failures.push(error);
      cancel();
    }
  };
  await Promise.all(Array.from({ length: context.pool.size + 1 }, lane));
  context.signal?.removeEventListener('abort', cancel);
  if (failures.length > 0) throw failures[0];
  throwIfCancelled(context.signal);
  return outputs;
}
