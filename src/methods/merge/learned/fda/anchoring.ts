// The two stages of a block: shaping an expert's anchors, and imitating the experts on theirs.
import type { Contents, Part } from '../../../../checkpoint/parts';
import { gaussians, randomFrom, reshuffled, seedFor } from '../../../../compute/random';
import { floatTensor } from '../../../../graph/builder';
import type { Feeds } from '../../../../graph/types';
import type { CurveChart } from '../../../../protocol/charts';
import { LossMeter } from '../../../../train/meter';
import { type LateReader } from '../activations';
import { type TrainableBlock } from '../blocks';
import { coefficientChart, spectrumOf } from '../charts';
import { BASE } from '../define';
import { fitBlock, TARGET, type Distance, type Fitting } from '../fitting';
import { asMatrix, type Layer } from '../layers';
import { changeOf, entriesOf, namesOf, weightsBy, type Expert, type Studio } from '../lesson';
import { anchorsFromRows, shapeAnchors, singularShares } from './anchors';
import type { FdaParameters } from './learn';

/** Forward passes that a step of shaping comes to, and that training takes for each expert. */
export const PASSES = { shaping: 10, training: 3 };

/** Training is full-batch, so only rounding is left to chance. */
const SLACK = 1e-3;

/** A block, with its inputs and the layers whose rows can serve as its anchors. */
export interface Site {
  index: number;
  trainable: TrainableBlock;
  like: Feeds;
  donors: Layer[];
}

/** Null for an expert that left the block as it was. */
export interface AnchorFacts {
  cost: number | null;
  meanCosine: number | null;
  costs: [number, number][];
  spectra: [number, number][][];
}

export interface FitFacts {
  losses?: CurveChart;
  coefficients?: CurveChart;
}

export const entryNames = ({ index }: Site): string[] => [`${index}.anchors`, `${index}.targets`];

export class Anchoring {
  constructor(
    private readonly studio: Studio,
    private readonly parameters: FdaParameters & { distance: Distance },
    private readonly meter: LossMeter,
  ) {}

  async shape(site: Site, expert: Expert): Promise<Contents<AnchorFacts>> {
    const { studio, parameters, meter } = this;
    const { trainable, like, donors, index } = site;
    const { context, merged, seed, experts } = studio;
    if (trainable.names.every((name) => changeOf(studio, expert, name).every((x) => x === 0))) {
      meter.skip(parameters.anchor_steps * PASSES.shaping);
      return { facts: { cost: null, meanCosine: null, costs: [], spectra: [] }, entries: [] };
    }
    const { shape, data } = like[trainable.block.input];
    const random = randomFrom(seedFor(seed, expert.name, index));
    const start =
      parameters.init === 'gaussian'
        ? gaussians(data.length, random, parameters.sigma)
        : anchorsFromRows(
            donors.map((layer) => asMatrix(layer, expert.read(layer.name))),
            shape,
            random,
          );
    const [base, own] = [studio.readBase, expert.read].map((read) =>
      weightsBy(trainable.block.piece.weights.keys(), (name) =>
        (merged.has(name) ? read : experts[0].read)(name),
      ),
    );
    meter.begin(`Anchors of ${expert.name} for ${trainable.label}`, [expert.name]);
    const { values, targets, cost, meanCosine } = await shapeAnchors(
      { path: expert.path, trainable, base, expert: own, like, distance: parameters.distance },
      start,
      {
        steps: parameters.anchor_steps,
        rate: parameters.anchor_rate,
        onCost: (now) => meter.record([now], PASSES.shaping),
      },
      context,
    );
    const spectra = [
      spectrumOf(await singularShares(context, start, shape)),
      spectrumOf(await singularShares(context, values, shape)),
    ];
    const [anchorsName, targetsName] = entryNames(site);
    return {
      facts: {
        cost,
        meanCosine,
        spectra,
        costs: meter.curve().series[0].points as [number, number][],
      },
      entries: [
        [anchorsName, { shape, values }],
        [targetsName, { shape: targets.shape, values: targets.data as Float32Array }],
      ],
    };
  }

  async imitate(site: Site, anchors: Part<unknown>[]): Promise<Contents<FitFacts>> {
    const { studio, parameters, meter } = this;
    const { trainable, like } = site;
    const { input } = trainable.block;
    const [anchorsName, targetsName] = entryNames(site);
    const present = [...anchors.keys()].filter((at) => anchors[at].tensors.has(anchorsName));
    if (present.length === 0) return { facts: {}, entries: [] };
    const batches = present.map((at) => {
      const part = anchors[at];
      const feeds = {
        ...like,
        [input]: floatTensor(part.floats(anchorsName, like[input].shape), like[input].shape),
        [TARGET]: floatTensor(part.floats(targetsName), part.tensor(targetsName).shape),
      };
      return reshuffled([feeds], () => 0);
    });
    const [model] = studio.experts;
    const readStart: LateReader = (name) =>
      studio.merged.has(name) ? studio.readStart(name) : model.read(name);
    const { labels, ...coefficientsOf } = await this.directionsOf(trainable);
    const names = present.map((at) => studio.experts[at].name);
    meter.begin(`Imitating the experts in ${trainable.label}`, names);
    const { weights, coefficients } = await fitBlock(
      trainable,
      {
        ...coefficientsOf,
        path: model.path,
        frozen: await trainable.readFrozen(readStart),
        distance: parameters.distance,
        batches,
        steps: parameters.steps,
        rate: parameters.learning_rate,
        slack: SLACK,
        onStep: (losses) => meter.record(losses, PASSES.training * anchors.length),
      },
      studio.context,
    );
    return {
      facts: {
        losses: meter.curve(),
        coefficients: labels && coefficientChart(labels, coefficients, coefficientsOf.initial),
      },
      entries: entriesOf(studio, trainable.unpack(weights)),
    };
  }

  /** From the base the weights themselves are trained, which has no coefficients to show. */
  private async directionsOf(
    trainable: TrainableBlock,
  ): Promise<Pick<Fitting, 'origin' | 'directions' | 'initial'> & { labels?: string[] }> {
    const { studio, parameters } = this;
    const origin = await trainable.pack(studio.readBase);
    if (parameters.start === BASE && parameters.start_model === undefined)
      return { origin, directions: [new Float32Array(origin.length).fill(1)], initial: 0 };
    if (studio.startScale === undefined) {
      const change = (await trainable.pack(studio.readStart)).map((x, at) => x - origin[at]);
      return { origin, directions: [change], initial: 1, labels: ['the starting merge'] };
    }
    const directions: Float32Array[] = [];
    for (const expert of studio.experts)
      directions.push(await trainable.pack((name) => changeOf(studio, expert, name)));
    return { origin, directions, initial: studio.startScale, labels: namesOf(studio) };
  }
}
