// How far a pruned network is from the original: in some of its layers, and in its answers.
import type { Context } from '../../../compute/context';
import { pause } from '../../../compute/pause';
import { rowsIn } from '../../../data/batches';
import type { Batch } from '../../../data/types';
import { floatTensor } from '../../../graph/builder';
import { Session } from '../../../graph/session';
import type { HostTensor, Value, Weights } from '../../../graph/types';
import type { Loaded } from '../../training/fineTuning';
import { logitsOf, probabilitiesOf } from '../../training/labels';
import type { Site } from './site';

export interface Errors {
  /** The estimation error L_e after each layer's norm, as a share of the original's squares. */
  layers: number[];
  /** The KL divergence of the answers, or where there are no classes the same share for the output. */
  output: number;
}

/** An error, and what it is to be divided by. */
type Measure = (theirs: HostTensor, ours: HostTensor) => [number, number];

const squares: Measure = (theirs, ours) => {
  const [wanted, found] = [theirs.data, ours.data] as Float32Array[];
  let [gaps, whole] = [0, 0];
  for (let at = 0; at < wanted.length; at++) {
    gaps += (wanted[at] - found[at]) ** 2;
    whole += wanted[at] ** 2;
  }
  return [gaps, whole];
};

const LEAST_PROBABILITY = 1e-30;

const divergence: Measure = (theirs, ours) => {
  const [wanted, found] = [theirs, ours].map((each) => probabilitiesOf(each).data as Float32Array);
  const termOf = (p: number, at: number): number =>
    p && p * Math.log(p / Math.max(found[at], LEAST_PROBABILITY));
  return [wanted.reduce((total, p, at) => total + termOf(p, at), 0), theirs.shape[0]];
};

function withoutPadding(batch: Batch, tensor: HostTensor): HostTensor {
  const { rows, columns, data } = rowsIn(batch, tensor, tensor.shape.at(-1) ?? 1);
  return floatTensor(data, [rows, columns]);
}

/** For each set of batches. */
export async function errorsOf(
  teacher: Loaded & { hasClasses: boolean },
  student: Weights,
  sites: Site[],
  sets: Batch[][],
  context: Context,
): Promise<Errors[]> {
  const watched: [Value, Measure][] = [
    [logitsOf(teacher.graph), teacher.hasClasses ? divergence : squares],
    ...sites.map(({ norm, output }): [Value, Measure] => [norm?.outputs[0] ?? output, squares]),
  ];
  const outputs = [...new Set(watched.map(([name]) => name))].map((name) => ({
    name,
    type: 'inferred' as const,
  }));
  const open = (weights: Weights): Promise<Session> =>
    Session.ofGraph({ ...teacher.graph, outputs }, weights, context.pool.size);

  async function measure(batches: Batch[], original: Session, pruned: Session): Promise<Errors> {
    const totals = watched.map(() => ({ error: 0, whole: 0 }));
    for (const batch of batches) {
      await pause(context);
      const [theirs, ours] = [await original.run(batch.feeds), await pruned.run(batch.feeds)];
      watched.forEach(([name, of], at) => {
        const [error, whole] = of(
          withoutPadding(batch, theirs[name]),
          withoutPadding(batch, ours[name]),
        );
        totals[at].error += error;
        totals[at].whole += whole;
      });
    }
    const [output, ...layers] = totals.map(({ error, whole }) =>
      Number((error / (whole || 1)).toPrecision(4)),
    );
    return { output, layers };
  }

  return (await open(teacher.weights)).use(async (original) =>
    (await open(student)).use(async (pruned) => {
      const found: Errors[] = [];
      for (const batches of sets) found.push(await measure(batches, original, pruned));
      return found;
    }),
  );
}
