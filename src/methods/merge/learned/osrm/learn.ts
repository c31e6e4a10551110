// Starters from the tasks' activations, adapters trained from them, and their sum.
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import { mapped, multiply, type Matrix } from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import type { Examples } from '../../../../data/batches';
import { batchesOf } from '../../../../data/batches';
import type { Weights } from '../../../../graph/types';
import type { Chart } from '../../../../protocol/charts';
import { type Adapter } from '../../../../train/lora';
import { LossMeter } from '../../../../train/meter';
import { inGroup } from '../../../charts';
import type { Deliverable } from '../../../learning';
import { multiplicationsPerExample } from '../activations';
import { examplesOf, withHeldOut } from '../examples';
import { asMatrix, asStored, type Layer } from '../layers';
import {
  accumulate,
  baseUnder,
  changeOf,
  namesOf,
  type Learned,
  type Lesson,
  type NamedAdapter,
  type Studio,
  type Teacher,
} from '../lesson';
import { fingerprint } from '../reuse';
import { addedToBase, Scorer, sweepChart } from '../scoring';
import { drawInterference, movementChart, spectrumChart, type Measured } from './charts';
import { meanName, measureActivations } from './interference';
import { movementOf, starterOf } from './starters';
import { targetsOf } from './targets';
import { checkTrainable, trainedAdapters } from './training';

export interface OsrmParameters {
  rank: number;
  lora_alpha: number;
  avoid: 'means' | 'moment' | 'nothing';
  modules?: string;
  samples: number;
  steps: number;
  batch_size: number;
  learning_rate: number;
  lambda?: number;
}

const SCALES = [0.1, 0.3, 0.5, 0.75, 1, 1.3];
const LEAST = { samples: 4, examples: 20 };

async function measureTasks(
  studio: Studio,
  targets: Layer[][],
  samples: Examples[],
): Promise<Measured> {
  const statistics: Part<object>[] = [];
  for (const [task, expert] of studio.experts.entries()) {
    const [own, read] = [targets.map((places) => places[task]), baseUnder(studio, expert)];
    const measure = async (): Promise<Contents<object>> =>
      measureActivations(expert, own, await batchesOf(samples[task]), read, studio.context);
    statistics.push(await studio.stage(`activations ${task}`, measure));
  }
  return { layers: targets.map(([layer]) => layer), statistics };
}

async function statisticsFile(
  lesson: Lesson,
  { layers, statistics }: Measured,
  samples: Examples[],
): Promise<Deliverable> {
  const experts = namesOf(lesson);
  const base = await fingerprint(
    layers.map(({ name }) => name),
    lesson.readBase,
  );
  const entries = statistics.flatMap((part, task) =>
    layers.map((layer): [string, Entry] => [
      `${experts[task]}:${layer.name}`,
      { shape: [layer.inputs], values: part.floats(meanName(layer)) },
    ]),
  );
  const facts = { base, experts, samples: samples.map(({ indices }) => indices.length) };
  return {
    file: 'osrm.statistics.safetensors',
    kind: 'osrm_statistics',
    contents: { facts, entries },
  };
}

export const teach: Teacher<OsrmParameters> = async (lesson, parameters, probing) => {
  const { experts } = lesson;
  const { rank, steps, lora_alpha: alpha } = parameters;
  const targets = targetsOf(lesson, parameters);
  const layers = targets.map(([layer]) => layer);
  const samples = experts.map((expert) => examplesOf(expert, parameters.samples, LEAST.samples));
  const examples = (steps > 0 ? experts : []).map((expert) => {
    const found = withHeldOut(expert, Infinity, LEAST.examples);
    checkTrainable(expert, found.learning, layers);
    return found;
  });
  const scales = parameters.lambda === undefined ? SCALES : [parameters.lambda];
  const names = namesOf(lesson);
  const named = (folder: string, adapters: Adapter[][]): NamedAdapter[] =>
    adapters.map((own, expert) => ({
      folder,
      expert,
      alpha,
      layers: new Map(own.map((adapter, at) => [layers[at].name, adapter])),
    }));

  async function run(studio: Studio): Promise<Learned> {
    const { context } = studio;
    const meter = new LossMeter(Math.max(1, experts.length * steps), context.onProgress);
    const measured = await measureTasks(studio, targets, samples);
    const starters: Adapter[][] = experts.map(() => []);
    for (const task of experts.keys())
      for (const layer of layers)
        starters[task].push(await starterOf(studio, measured.statistics, task, layer, parameters));
    const given = await drawInterference(studio, measured, 'experts', (expert, at) =>
      asMatrix(layers[at], changeOf(lesson, experts[expert], layers[at].name)),
    );
    const prepared: Learned = {
      weights: [],
      files: [await statisticsFile(lesson, measured, samples)],
      adapters: named('starters', starters),
      figures: { interference: { experts: given.mean } },
      charts: [...given.charts, await spectrumChart(studio, measured, rank)],
      notes: ['With steps=0 nothing is trained, so the model in the folder is the base.'],
    };
    if (steps === 0) return prepared;

    const trained: Adapter[][] = [];
    const curves: Chart[] = [];
    for (const [task, { learning }] of examples.entries()) {
      const own = targets.map((places) => places[task]);
      const course = { task, examples: learning, layers: own, starters: starters[task] };
      const { adapters, losses } = await trainedAdapters(studio, course, parameters, meter);
      trained.push(adapters);
      curves.push(inGroup(losses, 'Loss', names[task]));
    }
    const changeAt = async (expert: number, at: number): Promise<Matrix> => {
      const { a, b } = trained[expert][at];
      return mapped(await multiply(context, b, a), (x) => (x * alpha) / rank);
    };
    const total: Weights = new Map();
    const movements: number[][] = layers.map(() => []);
    for (const [at, layer] of layers.entries()) {
      for (const task of experts.keys()) {
        accumulate(total, [[layer.name, asStored(layer, await changeAt(task, at))]]);
        movements[at].push(await movementOf(context, starters[task][at].a, trained[task][at].a));
      }
    }
    const heldOut = examples.map((each) => each.heldOut);
    const sweep = await new Scorer(studio, heldOut, scales.length).sweep(total, scales);
    const after = await drawInterference(studio, measured, 'trained', changeAt);
    return {
      ...prepared,
      weights: [await addedToBase(studio, total, sweep.scale)],
      adapters: [...named('starters', starters), ...named('adapters', trained)],
      chosen: { lambda: sweep.scale },
      figures: { interference: { experts: given.mean, trained: after.mean }, movements },
      charts: [
        ...after.charts,
        ...prepared.charts,
        sweepChart([[`avoid=${parameters.avoid}`, sweep]]),
        movementChart(names, layers, movements),
        ...curves,
      ],
      notes: [
        'The adapters were trained anew from the base. Of the experts, only their own heads are in the result.',
      ],
    };
  }

  const training = 2.5 * steps * parameters.batch_size;
  const passes =
    sum(samples.map(({ indices }) => indices.length)) +
    sum(examples.map(({ heldOut }) => training + scales.length * heldOut.indices.length));
  const forward = await multiplicationsPerExample(experts, probing);
  return { cost: { multiplications: passes * forward }, run };
};
