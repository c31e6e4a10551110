import { throwIfCancelled } from '../../protocol/errors';
import type { Context } from '../context';
import { pause } from '../pause';

/** Multiplications between pauses: some milliseconds' worth. */
const STRETCH = 2 ** 24;

let sincePause = 0;

/** Pauses once enough work has added up, over however many small calls. */
export async function pace(context: Context, multiplications: number): Promise<void> {
  throwIfCancelled(context.signal);
  sincePause += multiplications;
  if (sincePause < STRETCH) return;
  sincePause = 0;
  await pause(context);
}
