// For each block: anchors for every expert, then the merged block trained to imitate them there.
import { isRecord } from '../../../../checkpoint/files';
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import { sum } from '../../../../compute/numbers';
import { segmentsOf } from '../../../../graph/cutting';
import type { Feeds } from '../../../../graph/types';
import { LossMeter } from '../../../../train/meter';
import { parameterError } from '../../../parameters';
import { PER_OUTPUT } from '../activations';
import { trainableBlocks, type TrainableBlock } from '../blocks';
import { type StartParameters } from '../define';
import { type Distance } from '../fitting';
import { layersOf } from '../layers';
import {
  namesOf,
  type Expert,
  type Learned,
  type Lesson,
  type Studio,
  type Teacher,
} from '../lesson';
import { fileFor, findReusable, fingerprint } from '../reuse';
import {
  Anchoring,
  entryNames,
  PASSES,
  type AnchorFacts,
  type FitFacts,
  type Site,
} from './anchoring';
import { chartsOf } from './charts';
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
const SHAPING_SETTINGS = ['init', 'sigma', 'anchor_steps', 'anchor_rate', 'distance'] as const;
/** What a step costs however small its block is, in multiplications. */
const PER_PASS = 15e6;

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
