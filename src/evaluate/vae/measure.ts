// A VAE's log-likelihood as its accuracy, alone or beside a reference.
import type { Context } from '../../compute/context';
import type { Examples } from '../../data/batches';
import { exampleShapeOf } from '../../data/observations';
import type { TaskAccuracy } from '../../protocol/accuracy';
import { plural } from '../../protocol/format';
import type { ProgressMeter } from '../../protocol/progress';
import { pairedRatio } from '../intervals';
import { withoutAnswers } from '../metrics';
import type { Predictor } from '../predict';
import { anatomyOf, type VaeOptions } from './anatomy';
import { estimate, meanEstimate, USUAL_DRAWS, type Estimate } from './estimate';
import { withShapes } from './halves';

/** With fewer, the estimate is little more than that of the best draw. */
const FEW_EFFECTIVE_SAMPLES = 2;

function notesOn(sides: Estimate[][], draws: number, sigma?: number): string[] {
  const likelihood = sigma === undefined ? 'Bernoulli' : `Gaussian (sigma ${sigma})`;
  const incomplete = sides[0].filter(({ hasGaps }) => hasGaps).length;
  const isPoor = (side: Estimate[]): boolean =>
    meanEstimate(side, 'effectiveSamples') < FEW_EFFECTIVE_SAMPLES;
  return [
    `The log-likelihood is in nats per example, and higher is better. It takes the prior to be N(0, I) and the likelihood ${likelihood}. Estimated from ${plural(draws, 'draw')}, it is biased low, so compare only at equal vae_draws.`,
    incomplete > 0 &&
      `Entries are missing (NaN) in ${plural(incomplete, 'example')}. Only the observed ones count.`,
    sides.some(isPoor) &&
      'About one draw carries all the weight, so the true log-likelihood may be much higher. Raise vae_draws.',
    sides.flat().some(({ logLikelihood }) => !Number.isFinite(logLikelihood)) &&
      'Some outputs are NaN or infinite, and so is the log-likelihood.',
  ].filter((note) => note !== false);
}

/** `predictors` are the model, and its reference if there is one. */
export async function likelihoodAccuracy(
  name: string,
  predictors: Predictor[],
  options: VaeOptions,
  examples: Examples,
  context: Context,
  meter: ProgressMeter,
): Promise<{ task: TaskAccuracy; notes: string[] }> {
  const { vae_draws: draws = USUAL_DRAWS } = options;
  const shape = await exampleShapeOf(examples);
  const sides: Estimate[][] = [];
  for (const { path, load } of predictors) {
    if (!load) throw new Error(`${path} has no graph to cut.`);
    const { graph, weights } = load();
    const vae = await withShapes(anatomyOf(path, graph, options), weights, shape, context);
    sides.push(await estimate(vae, weights, examples, draws, context, (x) => meter.advance(x)));
  }
  const [ours, theirs] = [sides[0], sides.at(1)];
  const result = meanEstimate(ours, 'logLikelihood');
  const expert = theirs ? meanEstimate(theirs, 'logLikelihood') : null;
  const gains = theirs?.map(({ logLikelihood }, at) => ours[at].logLikelihood - logLikelihood);
  const task: TaskAccuracy = {
    name,
    data: examples.data.path,
    metric: 'log-likelihood',
    samples: ours.length,
    base: null,
    expert,
    result,
    delta: expert === null ? null : result - expert,
    interval: gains ? pairedRatio(gains, Array<number>(gains.length).fill(1)) : null,
    prr: null,
    ...withoutAnswers(),
    sampling: {
      draws,
      effectiveSamples: meanEstimate(ours, 'effectiveSamples'),
      expertEffectiveSamples: theirs ? meanEstimate(theirs, 'effectiveSamples') : null,
    },
  };
  return { task, notes: notesOn(sides, draws, options.vae_sigma) };
}
