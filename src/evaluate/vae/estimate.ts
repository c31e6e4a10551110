// log p(x) by importance sampling, with the encoder as the proposal.
import type { Context } from '../../compute/context';
import { elementCount } from '../../compute/dtypes';
import { allOf, sum } from '../../compute/numbers';
import { pause } from '../../compute/pause';
import { gaussians, randomFrom, seedFor } from '../../compute/random';
import { split, whole } from '../../compute/spans';
import type { Examples } from '../../data/batches';
import { hasGaps, observationsOf, type Observation } from '../../data/observations';
import { floatTensor, GraphBuilder } from '../../graph/builder';
import { blaming, Session } from '../../graph/session';
import type { Feeds, Weights } from '../../graph/types';
import { densitiesOf, NOISE } from './densities';
import { groundOf, type Vae } from './halves';

export const USUAL_DRAWS = 200;

/** So many of the decoder's numbers at a time stay in the cache. */
const NUMBERS_PER_RUN = 1 << 18;
const LOG_WEIGHTS = 'vae~logWeights';

export interface Estimate {
  logLikelihood: number;
  /** From 1, where one draw has all the weight, to the number of draws. */
  effectiveSamples: number;
  hasGaps: boolean;
}

export function estimateFrom(logWeights: number[]): Omit<Estimate, 'hasGaps'> {
  const largest = logWeights.reduce((most, each) => Math.max(most, each));
  const weights = logWeights.map((each) => Math.exp(each - largest));
  return {
    logLikelihood: largest + Math.log(sum(weights) / weights.length),
    effectiveSamples: sum(weights) ** 2 / sum(weights.map((weight) => weight ** 2)),
  };
}

export function meanEstimate(estimates: Estimate[], key: keyof Estimate): number {
  return sum(estimates.map((estimate) => Number(estimate[key]))) / estimates.length;
}

/** The examples, and so many draws for each from its source of chance. */
export function feedsOf(
  vae: Vae,
  examples: Observation[],
  draws: number,
  randomOf: (example: number) => () => number,
): Feeds {
  const [size, width] = [vae.exampleShape, vae.latentShape].map(elementCount);
  const values = new Float32Array(examples.length * size);
  const noise = new Float32Array(examples.length * draws * width);
  examples.forEach((example, at) => {
    values.set(example.values, at * size);
    noise.set(gaussians(draws * width, randomOf(at)), at * draws * width);
  });
  return {
    [vae.observed]: floatTensor(values, [examples.length, ...vae.exampleShape]),
    [NOISE]: floatTensor(noise, [examples.length, draws, width]),
  };
}

/** An example's noise follows from its place in the data alone, so all models get the same. */
async function logWeightsOf(
  session: Session,
  vae: Vae,
  examples: Observation[],
  { draws, most }: Record<'draws' | 'most', number>,
  context: Context,
): Promise<number[][]> {
  const randoms = examples.map(({ index }) => randomFrom(seedFor(0, 'draws', index)));
  const found = examples.map((): number[] => []);
  for (const { count } of split(whole(draws), most)) {
    await pause(context);
    const { data } = (await session.run(feedsOf(vae, examples, count, (at) => randoms[at])))[
      LOG_WEIGHTS
    ];
    for (const at of allOf(data.length)) found[Math.floor(at / count)].push(Number(data[at]));
  }
  return found;
}

/** One for each example, in their order. Of one with gaps, it is that of the observed entries. */
export async function estimate(
  vae: Vae,
  weights: Weights,
  examples: Examples,
  draws: number,
  context: Context,
  onDone?: (examples: number) => void,
): Promise<Estimate[]> {
  const sessions = new Map<boolean, Session>();
  async function sessionFor(fills: boolean): Promise<Session> {
    const known = sessions.get(fills);
    if (known) return known;
    const builder = new GraphBuilder(groundOf(vae));
    builder.output(LOG_WEIGHTS, densitiesOf(builder, vae, fills).logWeights);
    const session = await Session.ofGraph(builder.graph, weights, context.pool.size);
    sessions.set(fills, session);
    return session;
  }

  const most = Math.ceil(NUMBERS_PER_RUN / elementCount(vae.exampleShape));
  const found = new Map<number, Estimate>();
  try {
    for await (const batch of examples.data.batches(examples.indices, Math.ceil(most / draws))) {
      const some = observationsOf(batch);
      const logWeights = await blaming(vae.path, async () =>
        logWeightsOf(await sessionFor(some.some(hasGaps)), vae, some, { draws, most }, context),
      );
      some.forEach((example, at) =>
        found.set(example.index, { ...estimateFrom(logWeights[at]), hasGaps: hasGaps(example) }),
      );
      onDone?.(some.length);
    }
  } finally {
    for (const session of sessions.values()) await session.release();
  }
  return examples.indices.flatMap((index) => found.get(index) ?? []);
}
