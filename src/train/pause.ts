import type { Context } from '../compute/context';
import { throwIfCancelled } from '../protocol/errors';

/** A run of the runtime blocks this thread. Lets messages in between two, or no cancel would arrive. */
export async function pause({ signal }: Context): Promise<void> {
  await new Promise(setImmediate);
  throwIfCancelled(signal);
}
