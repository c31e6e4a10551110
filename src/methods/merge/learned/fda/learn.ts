// For each block: anchors for every expert, then the merged block trained to imitate them there.
import { isRecord } from '../../../../checkpoint/files';
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import { sum } from '../../../../compute/numbers';
import { gaussians, randomFrom, reshuffled, seedFor } from '../../../../compute/random';
import { floatTensor } from '../../../../graph/builder';
import { segmentsOf } from '../../../../graph/cutting';
import type { Feeds } from '../../../../graph/types';
import type { Chart, CurveChart } from '../../../../protocol/charts';
import { LossMeter } from '../../../../train/meter';
import { heatmap, inGroup } from '../../../charts';
import { parameterError } from '../../../parameters';
import { PER_OUTPUT, type LateReader } from '../activations';
import { trainableBlocks, type TrainableBlock } from '../blocks';
import { coefficientChart, spectrumOf } from '../charts';
import { BASE, type StartParameters } from '../define';
import { fitBlock, TARGET, type Distance, type Fitting } from '../fitting';
import { asMatrix, layersOf, type Layer } from '../layers';
import {
  changeOf,
  entriesOf,
  namesOf,
  weightsBy,
  type Expert,
  type Learned,
  type Lesson,
  type Studio,
  type Teacher,
} from '../lesson';
import { fileFor, findReusable, fingerprint } from '../reuse';
import { anchorsFromRows, shapeAnchors, singularShares } from './anchors';
import { probeBlocks } from './shapes';

export interface FdaParameters extends StartParameters {
  init: 'gaussian' | 'weights';
  sigma: number;
  anchors: number;
  tokens?: number;
  anchor_steps: number;
  anchor_rate: number;
  steps: number;
  learning_rate: number;
  distance: Distance | 'auto';
  reuse?: string;
}

const KIND = 'anchors';
/** Forward passes that a step of shaping comes to, and that training takes for each expert. */
const PASSES = { shaping: 10, training: 3 };

/** Training is full-batch, so only rounding is left to chance. */
const SLACK = 1e-3;
const SHAPING_SETTINGS = ['init', 'sigma', 'anchor_steps', 'anchor_rate', 'distance'] as const;
/** What a step costs however small its block is, in multiplications. */
const PER_PASS = 15e6;

/** A block, with its inputs and the layers whose rows can serve as its anchors. */
interface Site {
  index: number;
  trainable: TrainableBlock;
  like: Feeds;
  donors: Layer[];
}

/** Null for an expert that left the block as it was. */
interface AnchorFacts {
  cost: number | null;
  meanCosine: number | null;
  costs: [number, number][];
  spectra: [number, number][][];
}

interface FitFacts {
  losses?: CurveChart;
  coefficients?: CurveChart;
}

const entryNames = ({ index }: Site): string[] => [`${index}.anchors`, `${index}.targets`];

class Anchoring {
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

/** `shaped` is by block and expert, with gaps where anchors were reused. */
function chartsOf(
  experts: string[],
  labels: string[],
  cosines: (number | null)[][],
  shaped: (AnchorFacts | undefined)[][],
  fits: FitFacts[],
): Chart[] {
  const perBlock = (title: string, draw: (at: number) => CurveChart | undefined): Chart[] =>
    labels.flatMap((label, at) => {
      const chart = draw(at);
      return chart?.series.some(({ points }) => points.length) ? inGroup(chart, title, label) : [];
    });
  return [
    heatmap({
      title: 'How well the anchors match',
      caption:
        "Mean cosine between an expert's change and the step that training on its anchors would take.",
      rows: ['Block', labels],
      columns: ['Expert', experts],
      values: cosines,
      domain: [0, 1],
    }),
    ...perBlock('Matching cost', (at) => ({
      kind: 'curve',
      title: '',
      x: { label: 'Step', format: 'number' },
      y: { label: 'Sum of 1 − cosine', format: 'number' },
      series: experts.map((label, expert) => ({ label, points: shaped[at][expert]?.costs ?? [] })),
    })),
    ...perBlock('Singular values of the anchors', (at) => ({
      kind: 'curve',
      title: '',
      caption: 'Shaping gives them a long tail.',
      x: { label: 'Rank', format: 'number' },
      y: { label: 'Share of the largest', format: 'number', log: true },
      series: [
        ...experts.map((label, expert) => ({
          label,
          points: shaped[at][expert]?.spectra[1] ?? [],
        })),
        { label: 'start', points: shaped[at].find(Boolean)?.spectra[0] ?? [], style: 'dashed' },
      ],
    })),
    ...perBlock('Imitation loss', (at) => fits[at].losses),
    ...perBlock('Coefficients', (at) => fits[at].coefficients),
  ];
}

function sitesOf({ experts }: Lesson, blocks: TrainableBlock[], probed: Feeds[]): Site[] {
  const layers = layersOf(experts[0]).filter(({ isConvolution }) => !isConvolution);
  return blocks.map((trainable, index) => {
    const width = probed[index][trainable.block.input].shape.at(-1);
    const donors = layers.filter((x) => trainable.names.includes(x.name) && x.inputs === width);
    return { index, trainable, like: probed[index], donors };
  });
}

/** By the size of its output, which is the next block's input. A strided block's own input is far larger. */
function multiplicationsOf({ trainable }: Site, at: number, sites: Site[]): number {
  const next = sites[Math.min(at + 1, sites.length - 1)];
  const { shape, data } = next.like[next.trainable.block.input];
  const width = shape[shape.length > 3 ? 1 : shape.length - 1];
  return PER_PASS + ((trainable.size * data.length) / width) * (1 + PER_OUTPUT / width);
}

function checkWhole(part: Part, sites: Site[]): void {
  const { cost } = part.facts;
  for (const site of sites)
    if (!Array.isArray(cost) || cost[site.index] !== null)
      for (const name of entryNames(site)) part.tensor(name);
}

function reuseNote({ name }: Expert, { facts }: Part): string {
  const used = Object.entries(isRecord(facts.settings) ? facts.settings : {});
  return `The anchors of ${name} were reused, as they were shaped with ${used.map((pair) => pair.join('=')).join(', ')}.`;
}

export const teach: Teacher<FdaParameters> = async (lesson, given, probing) => {
  const { experts } = lesson;
  const [model] = experts;
  const blocks = trainableBlocks(lesson, { mlpOnly: model.task === 'language_model' });
  const sites = sitesOf(lesson, blocks, await probeBlocks(model, blocks, given, probing));
  const bare = sites.find(({ donors }) => donors.length === 0);
  if (given.init === 'weights' && bare)
    throw parameterError(
      'init',
      `The block ${bare.trainable.label} has no matrix whose rows are as wide as its input.`,
      'Use init=gaussian.',
    );
  const attends = segmentsOf(model.graph).some((segment) => segment.attends);
  const usual = attends ? 'cosine' : 'squared';
  const parameters = { ...given, distance: given.distance === 'auto' ? usual : given.distance };
  const trained = blocks.flatMap(({ names }) => names);
  const base = await fingerprint(trained, lesson.readBase);
  const shapes = sites.map(({ trainable, like }) => like[trainable.block.input].shape);
  const identities: Record<string, unknown>[] = [];
  for (const { read } of experts)
    identities.push({ base, expert: await fingerprint(trained, read), shapes });
  const reused = await findReusable(given.reuse, experts, KIND, identities);
  const settings = Object.fromEntries(SHAPING_SETTINGS.map((name) => [name, parameters[name]]));
  for (const part of reused) if (part) checkWhole(part, sites);
  const shaping = experts.filter((_, at) => !reused[at]).length * given.anchor_steps;
  const passes = shaping * PASSES.shaping + given.steps * experts.length * PASSES.training;

  async function run(studio: Studio): Promise<Learned> {
    const meter = new LossMeter(sites.length * passes, studio.context.onProgress);
    const anchoring = new Anchoring(studio, parameters, meter);
    const shaped: (Part<AnchorFacts> | undefined)[][] = [];
    const fits: Part<FitFacts>[] = [];
    for (const site of sites) {
      const fresh: (Part<AnchorFacts> | undefined)[] = [];
      for (const [at, expert] of experts.entries()) {
        const skip = (): void => meter.skip(given.anchor_steps * PASSES.shaping);
        const shape = (): Promise<Contents<AnchorFacts>> => anchoring.shape(site, expert);
        fresh.push(
          reused[at] ? undefined : await studio.stage(`anchors ${site.index} ${at}`, shape, skip),
        );
      }
      shaped.push(fresh);
      const anchors = fresh.flatMap<Part<unknown>>((part, at) => part ?? reused[at] ?? []);
      fits.push(
        await studio.stage(
          `block ${site.index}`,
          () => anchoring.imitate(site, anchors),
          () => meter.skip(given.steps * experts.length * PASSES.training),
        ),
      );
    }

    const figure = (block: number, at: number, key: 'cost' | 'meanCosine'): number | null => {
      const stored: unknown = reused[at]?.facts[key];
      const value: unknown = Array.isArray(stored) ? stored[block] : shaped[block][at]?.facts[key];
      return typeof value === 'number' ? value : null;
    };
    const labels = blocks.map(({ label }) => label);
    const cosines = labels.map((_, block) =>
      experts.map((_, at) => figure(block, at, 'meanCosine')),
    );
    const files = experts.map((expert, at) => {
      const facts = {
        ...identities[at],
        settings: reused[at]?.facts.settings ?? settings,
        blocks: labels,
        cost: labels.map((_, block) => figure(block, at, 'cost')),
        meanCosine: cosines.map((row) => row[at]),
      };
      const entries: [string, Entry][] =
        reused[at]?.entries() ?? shaped.flatMap((row) => row[at]?.entries() ?? []);
      return { file: fileFor(expert, KIND), kind: KIND, contents: { facts, entries } };
    });
    return {
      weights: fits,
      files,
      chosen: { distance: parameters.distance },
      notes: reused.flatMap((part, at) => (part ? reuseNote(experts[at], part) : [])),
      figures: { blocks: labels.map((block, at) => ({ block, meanCosines: cosines[at] })) },
      charts: chartsOf(
        namesOf(lesson),
        labels,
        cosines,
        shaped.map((row) => row.map((part) => part?.facts)),
        fits.map(({ facts }) => facts),
      ),
    };
  }

  const cost = {
    multiplications: passes * sum(sites.map(multiplicationsOf)),
    updates: (shaping + given.steps * experts.length) * sum(blocks.map(({ size }) => size)),
  };
  return { cost, run };
};
