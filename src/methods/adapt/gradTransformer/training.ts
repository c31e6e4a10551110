// Step 6: Adam on the transformer, keeping the epoch that generates the validation pairs best.
import type { Context } from '../../../compute/context';
import { innerProduct } from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { pause } from '../../../compute/pause';
import { shuffled } from '../../../compute/random';
import { split, whole } from '../../../compute/spans';
import { Session } from '../../../graph/session';
import type { Graph, Weights } from '../../../graph/types';
import { DivergedError } from '../../../train/descent';
import type { LossMeter } from '../../../train/meter';
import { weightFeeds, withSlopes, type Differentiation, type Slopes } from '../../../train/slopes';
import type { Stage } from '../../learning';
import { inLegs, Ledger } from '../../training/ledger';
import { valuesIn } from '../../training/trainee';
import type { GradTransformerParameters } from './index';
import { blockError, freshWeights, generate, LARGE, PREDICTED, SMALL, stacked } from './network';
import { plus, type Packing, type Pair } from './packing';

export interface Schooling {
  /** For messages. */
  path: string;
  graph: Graph;
  /** The large model's. */
  packing: Packing;
  /** Both are scaled. */
  training: Pair<Float32Array>[];
  validation: Pair<Float32Array>[];
  parameters: Pick<
    GradTransformerParameters,
    'epochs' | 'patience' | 'translator_batch' | 'translator_rate'
  >;
  seed: number;
  /** Of one epoch, for the meter. */
  work: number;
}

/** For each epoch, Eq. 10 on the training pairs, and on the validation pairs when generating freely. */
export type Errors = [training: number, validation: number][];

export function bestEpoch(errors: Errors): number {
  return errors.reduce((best, [, error], at) => (error < errors[best][1] ? at : best), 0);
}

async function validationError(
  { graph, packing, validation }: Schooling,
  session: Session,
  weights: Weights,
  context: Context,
): Promise<number> {
  const inputs = validation.map(({ small }) => small);
  const generated = await generate(session, inputs, packing, context, weightFeeds(graph, weights));
  const errors = generated.map((x, at) => plus(x, validation[at].large, -1));
  return sum(errors.map((x) => innerProduct(x, x))) / errors.length / packing.blocks.length;
}

async function trainEpoch(
  { training, parameters }: Schooling,
  { slopes, weights, ledger }: { slopes: Slopes; weights: Weights; ledger: Ledger },
  random: () => number,
  context: Context,
): Promise<number> {
  const order = shuffled(training, random);
  let total = 0;
  for (const { start, count } of split(whole(order.length), parameters.translator_batch)) {
    await pause(context);
    const pairs = order.slice(start, start + count);
    const feeds = {
      [SMALL]: stacked(pairs.map(({ small }) => small)),
      [LARGE]: stacked(pairs.map(({ large }) => large)),
    };
    const { loss, gradients } = await slopes.at(feeds, weights);
    for (const [name, gradient] of gradients)
      ledger.adam(name)(gradient.length)(
        valuesIn(weights, name),
        gradient,
        parameters.translator_rate,
      );
    total += loss * count;
  }
  return total / order.length;
}

export async function trainTransformer(
  schooling: Schooling,
  stage: Stage,
  meter: LossMeter,
  context: Context,
): Promise<{ weights: Weights; errors: Errors }> {
  const { path, graph, packing, parameters, seed, work } = schooling;
  const ledger = new Ledger();
  const weights = ledger.adopt('weight', freshWeights(graph, seed));
  const best = ledger.adopt('best', weights);
  // The lowest error so far, and the epochs since.
  const record = ledger.array('record', 2).fill(Infinity, 0, 1);

  async function epoch(slopes: Slopes, session: Session, random: () => number): Promise<Errors[0]> {
    const loss = await trainEpoch(schooling, { slopes, weights, ledger }, random, context);
    // Rounded as the ledger keeps it.
    const error = Math.fround(await validationError(schooling, session, weights, context));
    if (!Number.isFinite(loss + error))
      throw new DivergedError(path, "The transformer's loss is not finite.");
    meter.record([loss, error], work);
    if (error >= record[0]) record[1]++;
    else {
      record.set([error, 0]);
      for (const [name, values] of weights) valuesIn(best, name).set(values);
    }
    return [loss, error];
  }

  meter.begin('Training the transformer', ['Training', 'Validation']);
  const differentiation: Differentiation = {
    path,
    graph,
    sources: [...weights.keys()],
    objective: (builder) => blockError(builder, PREDICTED, packing),
  };
  const route = { name: 'transformer', steps: parameters.epochs, seed, work };
  const legs = await withSlopes(differentiation, new Map(), context, async (slopes) =>
    (await Session.ofGraph(graph, new Map(), context.pool.size)).use((session) =>
      inLegs(route, ledger, stage, meter, async ({ count }, random) => {
        const errors: Errors = [];
        while (errors.length < count && record[1] < parameters.patience)
          errors.push(await epoch(slopes, session, random));
        meter.skip((count - errors.length) * work);
        return errors;
      }),
    ),
  );
  return { weights: best, errors: legs.flat() };
}
