// Starters from the tasks' activations, adapters trained from them, and their sum.
import { withoutCommonPrefix } from '../../../../analysis/modules';
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import {
  addScaled,
  mapped,
  matrixOf,
  multiply,
  symmetricEigen,
  toFloat32,
  zeros,
  type AnyMatrix,
  type Matrix,
} from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { randomFrom, seedFor } from '../../../../compute/random';
import { batchesOf } from '../../../../data/batches';
import type { Objective } from '../../../../graph/autodiff';
import { segmentsOf } from '../../../../graph/cutting';
import type { Weights } from '../../../../graph/types';
import type { Chart, CurveChart } from '../../../../protocol/charts';
import { InputError } from '../../../../protocol/errors';
import { adam } from '../../../../train/adam';
import { trainAdapters, type Adapter } from '../../../../train/lora';
import { CROSS_ENTROPY_SLACK } from '../../../../train/losses';
import { LossMeter } from '../../../../train/meter';
import { gradientGraph } from '../../../../train/slopes';
import { heatmap, inGroup } from '../../../charts';
import { parameterError } from '../../../parameters';
import { multiplicationsPerExample } from '../activations';
import { spectrumOf } from '../charts';
import { checkLabelled, examplesOf, labelledFeeds, taskLoss, withHeldOut } from '../examples';
import { asMatrix, asStored, layersOf, sharedLayers, type Layer } from '../layers';
import {
  accumulate,
  baseUnder,
  changeOf,
  namesOf,
  weightsBy,
  type Expert,
  type Learned,
  type Lesson,
  type NamedAdapter,
  type Studio,
  type Teacher,
} from '../lesson';
import { fingerprint } from '../reuse';
import { addedToBase, Scorer, sweepChart } from '../scoring';
import { interferenceOf, meanName, measureActivations, momentIn } from './interference';
import { clearOfMeans, clearOfMoment, movementOf } from './starters';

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

const QUERY_OR_VALUE = /(^|\.)(query|value|[qv]_(proj|lin)|c_attn|qkv|query_key_value)$/;
const SCALES = [0.1, 0.3, 0.5, 0.75, 1, 1.3];
const WARM_UP = 0.06;
const LEAST = { samples: 4, examples: 20 };

/** Each with its place in every expert's graph. */
function targetsOf(lesson: Lesson, { modules, rank }: OsrmParameters): Layer[][] {
  const [model] = lesson.experts;
  const linear = sharedLayers(lesson).filter(([{ isConvolution }]) => !isConvolution);
  const named = modules?.split(',').flatMap((ending) => {
    const found = linear.filter(([{ module }]) => `.${module}`.endsWith(`.${ending.trim()}`));
    if (found.length > 0) return found;
    throw parameterError(
      'modules',
      `"${ending}" is no merged linear layer.`,
      'Name one such as q_proj.',
    );
  });
  const inAttention = segmentsOf(model.graph).flatMap((x) => (x.attends ? x.weights : []));
  const head = model.task === 'features' ? undefined : layersOf(model).at(-1)?.name;
  const targets = [
    linear.filter((places) => named?.includes(places)),
    linear.filter(([{ module }]) => QUERY_OR_VALUE.test(module)),
    linear.filter(([{ name }]) => inAttention.includes(name)),
    linear.filter(([{ name }]) => name !== head),
  ].find(({ length }) => length > 0);
  if (!targets)
    throw new InputError(
      model.path,
      'It has no hidden linear layer, and OSRM adapts only those.',
      'For a convolutional network, use tak or regmean.',
    );
  const [narrow] = targets.find(([{ inputs }]) => inputs < rank) ?? [];
  if (!narrow) return targets;
  throw parameterError('rank', `${narrow.module} has only ${narrow.inputs} inputs.`, 'Lower it.');
}

const factorName = (letter: keyof Adapter, { name }: Layer): string => `${letter}:${name}`;

export const teach: Teacher<OsrmParameters> = async (lesson, parameters, probing) => {
  const { experts, seed } = lesson;
  const { rank, steps, avoid, lora_alpha: alpha, batch_size: batchSize } = parameters;
  const targets = targetsOf(lesson, parameters);
  const layers = targets.map(([layer]) => layer);
  const samples = experts.map((expert) => examplesOf(expert, parameters.samples, LEAST.samples));
  const objectiveOf =
    ({ graph }: Expert): Objective =>
    (builder) =>
      taskLoss(builder, graph.outputs[0].name);
  const examples = experts.slice(0, steps > 0 ? undefined : 0).map((expert) => {
    const found = withHeldOut(expert, Infinity, LEAST.examples);
    checkLabelled(expert, found.learning);
    gradientGraph({
      ...expert,
      objective: objectiveOf(expert),
      sources: layers.map(({ name }) => name),
    });
    return found;
  });
  const scales = parameters.lambda === undefined ? SCALES : [parameters.lambda];
  const names = namesOf(lesson);
  const modules = withoutCommonPrefix(
    layers.map(({ module }) => module),
    1,
  );

  function othersMoment(statistics: Part<unknown>[], task: number, layer: Layer): Matrix {
    const total = zeros(layer.inputs, layer.inputs);
    for (const part of statistics.toSpliced(task, 1)) addScaled(total, momentIn(part, layer));
    return total;
  }

  async function starterOf(
    { context }: Studio,
    statistics: Part<unknown>[],
    task: number,
    layer: Layer,
  ): Promise<Adapter> {
    const others = avoid === 'means' ? statistics.toSpliced(task, 1) : [];
    const means = Float64Array.from(others.flatMap((part) => [...part.floats(meanName(layer))]));
    const random = randomFrom(seedFor(seed, task, layer.name));
    const a = await (avoid === 'moment'
      ? clearOfMoment(context, othersMoment(statistics, task, layer), rank)
      : clearOfMeans(context, matrixOf(others.length, layer.inputs, means), rank, random));
    return { a: toFloat32(a), b: toFloat32(zeros(layer.outputs, rank)) };
  }

  async function fineTune(
    { context }: Studio,
    task: number,
    starters: Adapter[],
    meter: LossMeter,
  ): Promise<Contents<{ losses: CurveChart }>> {
    const expert = experts[task];
    const feeds = await labelledFeeds(examples[task].learning, batchSize, seedFor(seed, task));
    meter.begin(`Training for ${expert.name}`, [expert.name]);
    const adapters = await trainAdapters(
      {
        path: expert.path,
        graph: expert.graph,
        weights: weightsBy(expert.graph.weights.keys(), baseUnder(lesson, expert)),
        objective: objectiveOf(expert),
        batches: () => feeds,
        steps,
        optimiser: adam(),
        slack: CROSS_ENTROPY_SLACK,
        schedule: {
          rate: parameters.learning_rate,
          decay: 'linear',
          warmup: Math.floor(WARM_UP * steps),
        },
        onLoss: (loss) => meter.record([loss]),
      },
      starters.map((starter, at) => ({ ...targets[at][task], ...starter })),
      alpha / rank,
      context,
    );
    const entries = adapters.flatMap((adapter, at) =>
      (['a', 'b'] as const).map((letter): [string, Entry] => {
        const { rows, columns, data } = adapter[letter];
        return [factorName(letter, layers[at]), { shape: [rows, columns], values: data }];
      }),
    );
    return { facts: { losses: meter.curve() }, entries };
  }

  /** `changeAt` gives an expert's change to a layer. */
  async function interference(
    { context }: Studio,
    statistics: Part<unknown>[],
    label: string,
    changeAt: (expert: number, layer: number) => AnyMatrix | Promise<AnyMatrix>,
  ): Promise<{ mean: number[][]; charts: Chart[] }> {
    const tables: number[][][] = [];
    for (const [at, layer] of layers.entries()) {
      const changes: AnyMatrix[] = [];
      for (const expert of experts.keys()) changes.push(await changeAt(expert, at));
      const moments = statistics.map((part) => momentIn(part, layer));
      const base = asMatrix(layer, lesson.readBase(layer.name));
      tables.push(await interferenceOf(context, base, changes, moments));
    }
    const mean = names.map((_, row) =>
      names.map((_, column) => sum(tables.map((x) => x[row][column])) / tables.length),
    );
    const title = `Interference, ${label}`;
    const charts = [mean, ...tables].map((values, at) =>
      heatmap({
        title: at === 0 ? title : `${title}: ${modules[at - 1]}`,
        series: { title, label: at === 0 ? 'All layers' : modules[at - 1] },
        caption:
          "The energy of each row's change on each column's activations, as a share of that task's own output. It is not accuracy.",
        format: 'percent',
        rows: ['Change', names],
        columns: ['Task', names],
        values,
      }),
    );
    return { mean, charts };
  }

  async function spectrumChart({ context }: Studio, statistics: Part<unknown>[]): Promise<Chart> {
    const layer = layers[layers.length >> 1];
    const series: CurveChart['series'] = [];
    for (const [task, label] of names.entries()) {
      const { values } = await symmetricEigen(context, othersMoment(statistics, task, layer));
      series.push({ label, points: spectrumOf(values) });
    }
    return {
      kind: 'curve',
      title: 'Room beside the other tasks',
      caption: `Eigenvalues of the other tasks' second moment at ${layer.module}. With avoid=moment an adapter starts in the last ${rank}.`,
      x: { label: 'Rank', format: 'number' },
      y: { label: 'Eigenvalue', format: 'number', log: true },
      series,
    };
  }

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
    const statistics: Part<object>[] = [];
    for (const [task, expert] of experts.entries()) {
      const own = targets.map((places) => places[task]);
      const measure = async (): Promise<Contents<object>> =>
        measureActivations(
          expert,
          own,
          await batchesOf(samples[task]),
          baseUnder(lesson, expert),
          context,
        );
      statistics.push(await studio.stage(`activations ${task}`, measure));
    }
    const starters: Adapter[][] = experts.map(() => []);
    for (const task of experts.keys())
      for (const layer of layers)
        starters[task].push(await starterOf(studio, statistics, task, layer));
    const given = await interference(studio, statistics, 'experts', (expert, at) =>
      asMatrix(layers[at], changeOf(lesson, experts[expert], layers[at].name)),
    );
    const base = await fingerprint(
      layers.map(({ name }) => name),
      lesson.readBase,
    );
    const means = statistics.flatMap((part, task) =>
      layers.map((layer): [string, Entry] => [
        `${names[task]}:${layer.name}`,
        { shape: [layer.inputs], values: part.floats(meanName(layer)) },
      ]),
    );
    const facts = { base, experts: names, samples: samples.map(({ indices }) => indices.length) };
    const prepared: Learned = {
      weights: [],
      files: [
        {
          file: 'osrm.statistics.safetensors',
          kind: 'osrm_statistics',
          contents: { facts, entries: means },
        },
      ],
      adapters: named('starters', starters),
      figures: { interference: { experts: given.mean } },
      charts: [...given.charts, await spectrumChart(studio, statistics)],
      notes: ['With steps=0 nothing is trained, so the model in the folder is the base.'],
    };
    if (steps === 0) return prepared;

    const trained: Adapter[][] = [];
    const losses: Chart[] = [];
    for (const task of experts.keys()) {
      const work = (): ReturnType<typeof fineTune> => fineTune(studio, task, starters[task], meter);
      const part = await studio.stage(`adapter ${task}`, work, () => meter.skip(steps));
      losses.push(inGroup(part.facts.losses, 'Loss', names[task]));
      trained.push(
        layers.map((layer) => ({
          a: matrixOf(rank, layer.inputs, part.floats(factorName('a', layer))),
          b: matrixOf(layer.outputs, rank, part.floats(factorName('b', layer))),
        })),
      );
    }
    const changeAt = async (expert: number, at: number): Promise<Matrix> =>
      mapped(
        await multiply(context, trained[expert][at].b, trained[expert][at].a),
        (x) => (x * alpha) / rank,
      );
    const total: Weights = new Map();
    const movements: number[][] = layers.map(() => []);
    for (const [at, layer] of layers.entries()) {
      for (const task of experts.keys()) {
        accumulate(total, [[layer.name, asStored(layer, await changeAt(task, at))]]);
        movements[at].push(await movementOf(context, starters[task][at].a, trained[task][at].a));
      }
    }
    const scorer = new Scorer(
      studio,
      examples.map(({ heldOut }) => heldOut),
      scales.length,
    );
    const sweep = await scorer.sweep(total, scales);
    const after = await interference(studio, statistics, 'trained', changeAt);
    return {
      ...prepared,
      weights: [await addedToBase(studio, total, sweep.scale)],
      adapters: [...named('starters', starters), ...named('adapters', trained)],
      chosen: { lambda: sweep.scale },
      figures: { interference: { experts: given.mean, trained: after.mean }, movements },
      charts: [
        ...after.charts,
        ...prepared.charts,
        sweepChart([[`avoid=${avoid}`, sweep]]),
        heatmap({
          title: 'Movement of A',
          caption:
            'How far training moved each starter, apart from rotation. The paper sees up to about 14%.',
          format: 'percent',
          rows: ['Layer', modules],
          columns: ['Adapter', names],
          values: movements,
        }),
        ...losses,
      ],
      notes: [
        'The adapters were trained anew from the base. Of the experts, only their own heads are in the result.',
      ],
    };
  }

  const forward = await multiplicationsPerExample(experts, probing);
  const passes =
    sum(samples.map(({ indices }) => indices.length)) +
    sum(
      examples.map(
        ({ heldOut }) => 2.5 * steps * batchSize + scales.length * heldOut.indices.length,
      ),
    );
  return { cost: { multiplications: passes * forward }, run };
};
