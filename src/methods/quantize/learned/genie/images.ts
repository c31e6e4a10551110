// GENIE-D: batches of images, each from a fresh generator, that match the BatchNorm statistics.
import type { Contents, Part } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import { elementCount } from '../../../../compute/dtypes';
import { allOf, joined } from '../../../../compute/numbers';
import { randomFrom, seedFor } from '../../../../compute/random';
import { generatorMultiplications } from '../../../../train/generator';
import { thinned } from '../../../../train/meter';
import { lossChart, type Points } from '../../../charts';
import { imagesChart } from '../../../pictures';
import { PER_STEP } from '../../../training/profile';
import type { Assignment } from '../course';
import { imagesFile, imagesOf, inBatches, keptOf, statisticsCharts } from '../synthesis/album';
import { Studio, type StudioPlan } from '../synthesis/studio';
import { subjectOf, type Subject } from '../synthesis/subject';
import type { GenieParameters } from './parameters';
import type { Supply, Workshop } from './supply';

const RATES = { latents: 0.1, pixels: 0.5 };
/** Upsampling and normalising a generator's maps takes as long as this many multiplications for each pixel. */
const PER_PIXEL_AND_CHANNEL = 600;

/** More work on each batch, after GENIE's own. */
export interface Refinement<Facts> {
  /** As a multiple of one of GENIE's steps. */
  steps: number;
  run(
    studio: Studio,
    workshop: Workshop,
    work: number,
    random: () => number,
  ): Promise<Contents<Facts>>;
  report(parts: Part<{ refined: Facts }>[], workshop: Workshop): void;
}

function studioPlan(subject: Subject, parameters: GenieParameters): StudioPlan {
  const {
    generator = true,
    latent_size: latent,
    generator_width: width,
    swing,
    patience,
  } = parameters;
  return {
    count: Math.min(parameters.image_batch, parameters.samples),
    generator: generator ? { ...subject, latent, widths: [width, width >> 1] } : undefined,
    rate: generator ? RATES.latents : RATES.pixels,
    swing,
    patience,
  };
}

export function workOfStep(
  { model }: Assignment,
  { profile, image }: Subject,
  { count, generator }: StudioPlan,
): number {
  const making = generator
    ? 3 * generatorMultiplications(generator) +
      PER_PIXEL_AND_CHANNEL * generator.widths[1] * elementCount(image.slice(1))
    : 0;
  return count * (2.5 * profile.multiplications(model.layers) + making) + PER_STEP;
}

export async function madeImages<Facts>(
  assignment: Assignment,
  parameters: GenieParameters,
  context: Context,
  refinementOf?: (subject: Subject, plan: StudioPlan) => Refinement<Facts> | undefined,
): Promise<Supply> {
  const { samples, image_steps: steps, image_batch: together, batch_size: size } = parameters;
  const subject = await subjectOf(assignment, [together, size], parameters.image_size, context);
  const plan = studioPlan(subject, parameters);
  const refinement = refinementOf?.(subject, plan);
  const rounds = Math.ceil(samples / plan.count);
  const work = workOfStep(assignment, subject, plan);
  const workOfRound = work * (steps + (refinement?.steps ?? 0));

  async function shoot(
    workshop: Workshop,
    round: number,
  ): Promise<Contents<{ losses: Points; refined: Facts }>> {
    const { meter } = workshop;
    const random = randomFrom(seedFor(assignment.seed, 'images', round));
    const studio = new Studio(subject, plan, random);
    const losses: number[] = [];
    meter.begin(`Making images, batch ${round + 1} of ${rounds}`, ['Statistics']);
    const onStep = ([loss]: number[]): void => {
      losses.push(loss);
      meter.record([loss], work);
    };
    await studio.shoot({ steps, onStep }, meter, context);
    const refined = await refinement?.run(studio, workshop, work, random);
    const facts = { losses: thinned(losses), refined: refined?.facts as Facts };
    return keptOf(studio, facts, refined?.entries);
  }

  return {
    profile: subject.profile,
    count: rounds * plan.count,
    multiplications: rounds * workOfRound,
    async get(workshop) {
      const { draft, stage, meter } = workshop;
      const parts = [];
      for (const round of allOf(rounds))
        parts.push(
          await stage(
            `images-${round}`,
            () => shoot(workshop, round),
            () => meter.skip(workOfRound),
          ),
        );
      const images = imagesOf(subject, joined(parts.map((part) => part.floats('images'))));
      const curves = parts
        .slice(0, 4)
        .map(({ facts }, at) => ({ label: `Batch ${at + 1}`, points: facts.losses }));
      draft.charts.push(
        imagesChart(
          'The images it made',
          'They match the statistics, and need not look like anything.',
          images,
        ),
        lossChart('Distance from the statistics', curves),
        ...statisticsCharts(parts[0]),
      );
      refinement?.report(parts, workshop);
      draft.notes.push(`Learned from ${images.shape[0]} images that it made, and from no data.`);
      // Refined images are tuned to these widths.
      const widths = {
        bits: Math.min(...assignment.layers.map((x) => x.settings.bits)),
        activationBits: assignment.activations?.bits,
      };
      return {
        batches: inBatches(subject, images, size),
        files: [imagesFile(subject, images, refinement ? widths : {})],
      };
    },
  };
}
