// The steps of training, leg by leg, with the held-out log-likelihood after each leg.
import type { Context } from '../../../compute/context';
import { pause } from '../../../compute/pause';
import { reshuffled } from '../../../compute/random';
import type { Span } from '../../../compute/spans';
import type { Observation } from '../../../data/observations';
import { feedsOf, meanEstimate, type Estimate } from '../../../evaluate/vae/estimate';
import type { Vae } from '../../../evaluate/vae/halves';
import { floatTensor } from '../../../graph/builder';
import type { Feeds, Weights } from '../../../graph/types';
import { adam } from '../../../train/adam';
import { Descender } from '../../../train/descent';
import type { LossMeter } from '../../../train/meter';
import { gradientGraph, withSlopes, type Slopes } from '../../../train/slopes';
import type { Stage } from '../../learning';
import { inLegs, Ledger } from '../../training/ledger';
import { valuesIn } from '../../training/trainee';
import type { VaemParameters } from './index';
import { ALPHA, alphaAt, type Phase } from './objectives';

export const LEGS = 8;

export interface Continuation {
  vae: Vae;
  weights: Weights;
  phases: Phase[];
  training: Observation[];
  parameters: VaemParameters;
  seed: number;
  /** Of one step, for the meter. */
  work: number;
  /** On the held-out examples. */
  validate(weights: Weights): Promise<Estimate[]>;
}

export interface Validation {
  step: number;
  logLikelihood: number;
  /** For each example. */
  effectiveSamples: number[];
}

export interface Continued {
  weights: Weights;
  /** Each step's, for each phase. */
  losses: number[][];
  /** From step 0 on. */
  validations: Validation[];
  /** That of `weights`. */
  kept: Validation;
}

/** Only with the weights that its loss depends on. */
function narrowed(phase: Phase): Phase {
  return { ...phase, sources: gradientGraph(phase).sources };
}

/** A session for each phase. No weight is bound, since one phase moves what the other reads. */
function withAllSlopes<T>(
  [first, ...rest]: Phase[],
  context: Context,
  work: (slopes: Slopes[]) => Promise<T>,
): Promise<T> {
  if (!first) return work([]);
  return withSlopes(first, new Map(), context, (own) =>
    withAllSlopes(rest, context, (others) => work([own, ...others])),
  );
}

/** Changes `weights` in place, and returns each phase's losses. */
async function travel(
  { vae, weights, phases, training, parameters, work }: Continuation,
  { slopes, ledger, meter }: { slopes: Slopes[]; ledger: Ledger; meter: LossMeter },
  { start, count }: Span,
  random: () => number,
  context: Context,
): Promise<number[][]> {
  const order = reshuffled(training, random);
  let batch: Observation[] = [];
  const feedsAt = (step: number, draws: number): Feeds => ({
    ...feedsOf(vae, batch, draws, () => random),
    [ALPHA]: floatTensor([alphaAt(start + step, parameters)], []),
  });
  const descenders = phases.map(
    ({ path, sources, draws }, at) =>
      new Descender({
        path,
        steps: count,
        parameters: sources.map((name) => valuesIn(weights, name)),
        optimiser: adam(),
        optimiserOf: (parameter) => ledger.adam(sources[parameter]),
        schedule: { rate: parameters.learning_rate },
        async slope(step) {
          const { loss, gradients } = await slopes[at].at(feedsAt(step, draws), weights);
          return { loss, gradients: sources.map((name) => valuesIn(gradients, name)) };
        },
      }),
  );
  const size = Math.min(parameters.batch_size, training.length);
  for (let step = 0; step < count; step++) {
    await pause(context);
    batch = Array.from({ length: size }, () => order.next().value);
    for (const descender of descenders) await descender.step();
    meter.record(
      descenders.map(({ losses }) => losses[step]),
      work,
    );
  }
  return descenders.map(({ losses }) => losses);
}

export async function continueVae(
  given: Continuation,
  stage: Stage,
  meter: LossMeter,
  context: Context,
): Promise<Continued> {
  const { parameters, seed, work, validate } = given;
  const ledger = new Ledger();
  const [weights, best] = ['weight', 'best'].map((prefix) => ledger.adopt(prefix, given.weights));
  const continuation = { ...given, weights, phases: given.phases.map(narrowed) };
  const labels = given.phases.map(({ label }) => label);
  // In float32, like all that a leg hands on.
  const record = ledger.array('record', 1);

  async function validated(step: number): Promise<Validation & { isBest: boolean }> {
    const estimates = await validate(weights);
    const logLikelihood = meanEstimate(estimates, 'logLikelihood');
    const isBest = step === 0 || parameters.keep === 'last' || logLikelihood > record[0];
    if (isBest) {
      record[0] = logLikelihood;
      for (const [name, values] of weights) valuesIn(best, name).set(values);
    }
    const effectiveSamples = estimates.map((each) => each.effectiveSamples);
    return { step, logLikelihood, effectiveSamples, isBest };
  }

  const first = await validated(0);
  meter.begin('Continuing the VAE', labels);
  const route = { name: 'vaem', steps: parameters.steps, legs: LEGS, seed, work };
  const legs = await withAllSlopes(continuation.phases, context, (slopes) =>
    inLegs(route, ledger, stage, meter, async (span, random) => ({
      losses: await travel(continuation, { slopes, ledger, meter }, span, random, context),
      validation: await validated(span.start + span.count),
    })),
  );
  const validations = [first, ...legs.map(({ validation }) => validation)];
  return {
    weights: best,
    losses: labels.map((_, at) => legs.flatMap(({ losses }) => losses[at])),
    validations,
    kept: validations.findLast(({ isBest }) => isBest) ?? first,
  };
}
