// Makes one batch of images by gradient descent, through a generator or on the pixels themselves.
import type { Context } from '../../../../compute/context';
import { elementCount } from '../../../../compute/dtypes';
import { gaussians } from '../../../../compute/random';
import { floatTensor, GraphBuilder } from '../../../../graph/builder';
import type { Feeds, HostTensor, Value, Weights } from '../../../../graph/types';
import { adam } from '../../../../train/adam';
import type { Moments } from '../../../../train/batchNorm';
import { addGenerator, freshGenerator, type GeneratorPlan } from '../../../../train/generator';
import { train } from '../../../../train/loop';
import type { LossMeter } from '../../../../train/meter';
import type { Update } from '../../../../train/optimisers';
import { Plateau } from '../../../../train/schedules';
import { imagesChart } from '../../../pictures';
import { addStatistics, type Statistics, type Subject } from './subject';

export interface StudioPlan {
  count: number;
  /** Without one, the pixels are what is learned. */
  generator?: GeneratorPlan;
  swing: boolean;
  /** Of the latents or the pixels. */
  rate: number;
  patience: number;
}

/** What a loss is built from. */
export interface Scene extends Statistics {
  images: Value;
  /** Of the generator's BatchNorms. */
  moments: Moments[];
}

export interface Shoot {
  steps: number;
  /** By default the statistics' loss alone. Its terms are recorded apart, and summed. */
  terms?(builder: GraphBuilder, scene: Scene): Value[];
  /** Of what `terms` declares. */
  weights?: Weights;
  feeds?(moving: Weights): Feeds | Promise<Feeds>;
  onStep(terms: number[]): void;
}

export const SEEDS = 'studio~seeds';
const [IMAGES, REACHED, WANTED] = ['images', 'reached', 'wanted'].map((name) => `studio~${name}`);
const termName = (at: number): Value => `studio~term~${at}`;
const GENERATOR_RATE = { first: 0.01, factor: 0.95, every: 100 };

export class Studio {
  /** The latents or the pixels, and the generator's weights. */
  weights: Weights;
  private last: Feeds = {};
  private steps = 0;
  private plateau: Plateau;
  /** A second shoot goes on where the first ended; new moments would first shake the images. */
  private readonly updates = new Map<Value, Update>();

  constructor(
    private readonly subject: Subject,
    private readonly plan: StudioPlan,
    private readonly random: () => number,
  ) {
    const { count, generator, rate, patience } = plan;
    const seeds = gaussians(count * (generator?.latent ?? elementCount(subject.image)), random);
    this.weights = new Map([
      [SEEDS, seeds],
      ...(generator ? freshGenerator(generator, random) : []),
    ]);
    this.plateau = new Plateau(rate, patience);
  }

  /** As the last step saw them. */
  get images(): HostTensor {
    return this.last[IMAGES];
  }

  /** Means and variances of all BatchNorms' channels, as [2, channels]: on the images, and as stored. */
  get statistics(): { reached: Float32Array; wanted: Float32Array } {
    const [reached, wanted] = [REACHED, WANTED].map((name) => this.last[name].data as Float32Array);
    return { reached, wanted };
  }

  addImages(builder: GraphBuilder): Pick<Scene, 'images' | 'moments'> {
    const [{ count, generator }, { image, mean, deviation }] = [this.plan, this.subject];
    if (generator)
      return addGenerator(builder, generator, builder.weight(SEEDS, [count, generator.latent]));
    const perChannel = (values: number[]): Value =>
      builder.constant(floatTensor(values, [image[0], 1, 1]));
    const scaled = builder.op('Mul', [
      builder.weight(SEEDS, [count, ...image]),
      perChannel(deviation),
    ]);
    return { images: builder.op('Add', [scaled, perChannel(mean)]), moments: [] };
  }

  async shoot(shoot: Shoot, meter: LossMeter, context: Context): Promise<void> {
    const builder = new GraphBuilder();
    const made = this.addImages(builder);
    const scene = {
      ...made,
      ...addStatistics(builder, this.subject, made.images, this.plan.swing),
    };
    const terms = shoot.terms?.(builder, scene) ?? [scene.loss];
    const [random, first] = [this.random, this.steps];
    // Another loss has a floor of its own to reach.
    this.plateau = new Plateau(this.plateau.rate, this.plan.patience);
    const { weights } = await train(
      {
        path: this.subject.path,
        graph: builder.graph,
        weights: new Map([...this.subject.weights(), ...(shoot.weights ?? []), ...this.weights]),
        trainable: [...this.weights.keys()],
        objective(into) {
          const joined = (all: Moments[]): Value =>
            into.op('Concat', [...all.map(({ mean }) => mean), ...all.map((x) => x.variance)], {
              axis: 0,
            });
          into.output(IMAGES, scene.images);
          into.output(REACHED, joined(scene.reached));
          into.output(WANTED, joined(scene.wanted));
          return into.op(
            'Sum',
            terms.map((term, at) => into.output(termName(at), term)),
          );
        },
        async *batches(_, moving) {
          yield { ...scene.swings.feeds(random), ...(await shoot.feeds?.(moving)) };
        },
        steps: shoot.steps,
        optimiser: adam(),
        optimiserFor: (name) => (count) => {
          const update = this.updates.get(name) ?? adam()(count);
          this.updates.set(name, update);
          return update;
        },
        schedule: { rate: GENERATOR_RATE.first },
        rateFor: (name, step) =>
          name === SEEDS
            ? this.plateau.rate
            : GENERATOR_RATE.first *
              GENERATOR_RATE.factor ** Math.floor((first + step) / GENERATOR_RATE.every),
        onLoss: (loss, outputs) => {
          this.last = outputs;
          this.plateau.see(loss);
          meter.show(() =>
            imagesChart('Images as they form', 'The first of this batch.', this.images),
          );
          shoot.onStep(terms.map((_, at) => Number(outputs[termName(at)].data[0])));
        },
      },
      context,
    );
    this.steps += shoot.steps;
    this.weights = new Map(
      [...this.weights.keys()].map((name) => [name, weights.get(name) ?? new Float32Array()]),
    );
  }
}
