import { throwIfCancelled } from '../protocol/errors';

/** Lets messages in between two stretches of blocking work, or no cancel would ever arrive. */
export async function pause({ signal }: { signal?: AbortSignal }): Promise<void> {
  await new Promise(setImmediate);
  throwIfCancelled(signal);
}
