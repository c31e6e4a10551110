// Several sessions that stay open side by side, since generator and student take turns.
import type { Context } from '../../../compute/context';
import { Session } from '../../../graph/session';
import type { Graph, Weights } from '../../../graph/types';
import { withSlopes, type Differentiation, type Slopes } from '../../../train/slopes';

export interface Sessions {
  forward(graph: Graph, bound?: Weights): Promise<Session>;
  slopes(differentiation: Differentiation, bound?: Weights): Promise<Slopes>;
}

/** All that `work` opens are released when it ends. */
export async function withSessions<T>(
  context: Context,
  work: (sessions: Sessions) => Promise<T>,
): Promise<T> {
  const uses: Promise<void>[] = [];
  let finish = (): void => undefined;
  const finished = new Promise<void>((resolve) => (finish = resolve));
  const hold = <Held>(use: (keep: (held: Held) => Promise<void>) => Promise<void>): Promise<Held> =>
    new Promise((resolve, reject) => {
      const keep = (held: Held): Promise<void> => {
        resolve(held);
        return finished;
      };
      uses.push(use(keep).catch(reject));
    });
  try {
    return await work({
      forward: (graph, bound = new Map()) =>
        hold(async (keep) => (await Session.ofGraph(graph, bound, context.pool.size)).use(keep)),
      slopes: (differentiation, bound = new Map()) =>
        hold((keep) => withSlopes(differentiation, bound, context, keep)),
    });
  } finally {
    finish();
    await Promise.all(uses);
  }
}
