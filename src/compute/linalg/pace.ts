import { throwIfCancelled } from '../../protocol/errors';
import type { Context } from '../context';
import { pause } from '../pause';

/** Multiplications between pauses: some milliseconds' worth. */
const STRETCH = 2 ** 24;

let sincePause = 0;

/** Hears of the work that routines do with it, which is how a long one shows its progress. */
export interface MeteredContext extends Context {
  onMultiplications?(count: number): void;
}

/** Pauses once enough work has added up, over however many small calls. */
export async function pace(context: MeteredContext, multiplications: number): Promise<void> {
  throwIfCancelled(context.signal);
  context.onMultiplications?.(multiplications);
  sincePause += multiplications;
  if (sincePause < STRETCH) return;
  sincePause = 0;
  await pause(context);
}
