import { elementCount } from '../../../compute/dtypes';
import { sum } from '../../../compute/numbers';
import { batchesOf, mixed, type Examples } from '../../../data/batches';
import { exampleShapeOf, hasGaps, observationsOf } from '../../../data/observations';
import { spread } from '../../../evaluate/samples';
import { anatomyOf, halvesOf, type Anatomy } from '../../../evaluate/vae/anatomy';
import { estimate, USUAL_DRAWS } from '../../../evaluate/vae/estimate';
import { withShapes, type Vae } from '../../../evaluate/vae/halves';
import type { Value } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { formatInteger, formatList, plural } from '../../../protocol/format';
import { LossMeter } from '../../../train/meter';
import { gradientGraph } from '../../../train/slopes';
import { parameterError } from '../../parameters';
import type { Planner } from '../../rework';
import { PER_STEP, Profile, weightCount } from '../../training/profile';
import { examplesOf, weightsOf, type Trainee } from '../../training/trainee';
import { sampleCharts, trainingCharts } from './charts';
import type { VaemParameters } from './index';
import { continueVae, LEGS } from './learn';
import { phasesOf } from './objectives';

/** Each is decoded hundreds of times after every leg. */
const MOST_HELD_OUT = 256;
/** The likelihood of one of the decoder's numbers takes as long as this many multiplications. */
const PER_ENTRY = 100;
/** How many values of the largest size a draw holds, forward and backward. */
const VALUES_PER_DRAW = 12;

function splitOf(
  all: Examples,
  samples: number,
  seed: number,
): Record<'training' | 'held', Examples> {
  const { data, indices } = mixed({ ...all, indices: spread(all.indices, samples) }, seed);
  const held = Math.min(MOST_HELD_OUT, Math.ceil(indices.length / 5));
  return {
    training: { data, indices: indices.slice(held) },
    held: { data, indices: indices.slice(0, held) },
  };
}

function checkUntied(anatomy: Anatomy): void {
  const { encoder, decoder } = halvesOf(anatomy);
  const tied = encoder.filter((name) => decoder.includes(name));
  if (tied.length > 0)
    throw new InputError(
      anatomy.path,
      `Its encoder and its decoder share ${formatList(tied)}, and VAEM trains each with the other fixed.`,
      'Export it with weights of their own, or set objective=iwae.',
    );
}

/** The multiplications of one example's pass through each half. */
function passesOf(
  { layers }: Trainee,
  vae: Vae,
  profile: Profile,
): Record<'encoding' | 'decoding', number> {
  const through = (names: Value[]): number =>
    profile.multiplications(layers.filter(({ name }) => names.includes(name)));
  const { encoder, decoder } = halvesOf(vae);
  return {
    encoding: through(encoder),
    decoding: through(decoder) + PER_ENTRY * elementCount(vae.exampleShape),
  };
}

export const plan: Planner<VaemParameters> = async (assignment, parameters, context) => {
  const { model, path, graph, layers, seed } = assignment;
  const { objective, steps, vae_draws: scoringDraws = USUAL_DRAWS } = parameters;
  if (model.task !== 'vae')
    throw parameterError('task', 'This method is for a VAE alone.', 'Leave it out.');
  const anatomy = anatomyOf(path, graph, parameters);
  if (objective === 'vaem') checkUntied(anatomy);
  const { training, held } = splitOf(examplesOf(assignment, 5), parameters.samples, seed);
  const vae = await withShapes(anatomy, weightsOf(assignment), await exampleShapeOf(held), context);
  const planned = phasesOf(vae, parameters, false);
  planned.forEach(gradientGraph);

  const profile = await Profile.ofExamples(assignment, held, context);
  const { encoding, decoding } = passesOf(assignment, vae, profile);
  const batchSize = Math.min(parameters.batch_size, training.indices.length);
  const draws = sum(planned.map((phase) => phase.draws));
  const work = 3 * batchSize * (encoding + draws * decoding) + planned.length * PER_STEP;
  const validating = (LEGS + 1) * held.indices.length * scoringDraws * decoding;
  const size = elementCount(vae.exampleShape);
  return {
    cost: { multiplications: steps * work + validating, updates: steps * weightCount(layers) },
    bytes:
      4 * training.indices.length * size +
      4 * VALUES_PER_DRAW * batchSize * draws * Math.max(size, profile.largest()),
    notes: [
      `The graph is cut at z = "${vae.latent}", with mu = "${vae.mean}" and the decoder's output "${vae.decoded}".`,
    ],
    async run(stage) {
      const meter = new LossMeter(steps * work, context.onProgress);
      const observations = (await batchesOf(training)).flatMap(observationsOf);
      const incomplete = observations.filter(hasGaps).length;
      const [before, phases] = [weightsOf(assignment), phasesOf(vae, parameters, incomplete > 0)];
      const continued = await continueVae(
        {
          vae,
          weights: before,
          phases,
          training: observations,
          parameters,
          seed,
          work,
          validate: (weights) => estimate(vae, weights, held, scoringDraws, context),
        },
        stage,
        meter,
        context,
      );
      const { weights, kept, validations } = continued;
      const pictures = await sampleCharts(vae, { before, after: weights }, seed, context);
      const labels = phases.map(({ label }) => label);
      return {
        weights,
        charts: [...trainingCharts(continued, parameters, labels, scoringDraws), ...pictures],
        notes: [
          `Trained for ${plural(steps, 'step')} on ${plural(observations.length, 'example')}, with ${formatInteger(held.indices.length)} held out. The weights are those of step ${formatInteger(kept.step)}.`,
          incomplete > 0 &&
            `Entries are missing (NaN) in ${formatInteger(incomplete)} of them. The decoder filled those in for the encoder, and only the observed ones were learned from.`,
          pictures.length === 0 && 'The examples are not images, so no samples are drawn.',
        ].filter((note) => note !== false),
        warnings:
          kept.step === 0
            ? [
                'Training never raised the held-out log-likelihood, so the weights are unchanged. Lower learning_rate, or give more examples.',
              ]
            : [],
        figures: {
          examples: observations.length,
          incompleteExamples: incomplete,
          decoderEvaluations: steps * batchSize * (draws + (incomplete > 0 ? phases.length : 0)),
          keptStep: kept.step,
          heldOutBefore: validations[0].logLikelihood,
          heldOutAfter: kept.logLikelihood,
        },
      };
    },
  };
};
