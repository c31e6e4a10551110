// Gathers each task's statistics, and folds the correction for one preference into the model.
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import type { Context } from '../../../../compute/context';
import {
  diagonalOf,
  GramAccumulator,
  gramSvd,
  innerProduct,
  mapped,
  matrixOf,
  multiply,
  stackRows,
  transpose,
  viewOf,
  type AnyMatrix,
  type Matrix,
} from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';
import { batchesOf, rowsIn, type Examples } from '../../../../data/batches';
import { spread } from '../../../../evaluate/samples';
import { blockBetween } from '../../../../graph/cutting';
import type { Value } from '../../../../graph/types';
import { CARRIERS } from '../../../../graph/wiring';
import type { Chart, CurveChart } from '../../../../protocol/charts';
import { InputError } from '../../../../protocol/errors';
import { formatInteger, formatList } from '../../../../protocol/format';
import { ProgressMeter } from '../../../../protocol/progress';
import { heatmap, inGroup } from '../../../charts';
import { Flow, multiplicationsPerExample, type LateReader } from '../activations';
import type { StartParameters } from '../define';
import { examplesOf } from '../examples';
import { headOf } from '../heads';
import { asMatrix, asStored, layersOf, type Layer } from '../layers';
import {
  namesOf,
  type Expert,
  type Learned,
  type Lesson,
  type Studio,
  type Teacher,
} from '../lesson';
import { fingerprint } from '../reuse';
import { correction, statisticsOf, type Statistics } from './correction';

export interface ReactParameters extends StartParameters {
  preference: number[];
  samples?: number;
  beta?: number;
}

export const STATISTICS = { file: 'react.statistics.safetensors', kind: 'react_statistics' };
/** In that file: a task's two matrices, and its head's first layer as it was. */
export const statisticNames = (task: number): string[] =>
  ['A', 'C', 'head'].map((name) => `${task}.${name}`);

const USUAL_BETA = 0.1;
const RELATIVE_BETA = 0.01;
const QUICK_SAMPLES_PER_FEATURE = 4;
const LEAST_SAMPLES = 16;
const HELD_OUT = { every: 10, most: 64 };

/** The features, and the layer that takes the correction: their reader, or else their maker. */
interface Seam {
  features: Value;
  width: number;
  layer: Layer;
  reads: boolean;
}

function seamOf({ merged }: Lesson, expert: Expert): Seam {
  const head = headOf(expert, (name) => merged.has(name));
  if (head)
    return { features: head.block.input, width: head.layer.inputs, layer: head.layer, reads: true };
  const [{ name: features }] = expert.graph.outputs;
  const layer = layersOf(expert).at(-1);
  const after = layer && blockBetween(expert.graph, layer.output, features).piece.nodes;
  const isLast = after?.every(
    ({ op, inputs }) =>
      [...CARRIERS, 'Concat'].includes(op) || (op === 'Add' && inputs.includes(layer?.bias ?? '')),
  );
  if (layer && isLast && merged.has(layer.name) && !layer.isConvolution)
    return { features, width: layer.outputs, layer, reads: false };
  throw new InputError(
    expert.path,
    'No linear layer of its own reads or makes its final features, so a correction has nowhere to go.',
    'ReACT is for classifiers, and for encoders that end in a projection.',
  );
}

/** The merged body's features and the expert's, a row for each example or token. */
async function featuresOf(
  studio: Studio,
  expert: Expert,
  { features, width }: Seam,
  examples: Examples,
  visit: (merged: AnyMatrix, own: AnyMatrix) => unknown,
): Promise<void> {
  const batches = await batchesOf(examples);
  const readMerged: LateReader = (name) =>
    studio.merged.has(name) ? studio.readStart(name) : expert.read(name);
  const merged = await new Flow(expert, batches, readMerged, studio.context).take([features]);
  await new Flow(expert, batches, expert.read, studio.context).visit(
    [features],
    async (own, at) => {
      const [ours, theirs] = [merged[at], own].map((x) => rowsIn(batches[at], x[features], width));
      await visit(ours, theirs);
    },
  );
}

function relativeError(ours: Matrix, theirs: Matrix): number {
  const { data } = mapped(ours, (value, at) => value - theirs.data[at]);
  return Math.sqrt(innerProduct(data, data) / innerProduct(theirs.data, theirs.data)) || 0;
}

const MOST_DRAWN = 48;

/** In the plane of the two directions in which the three sets vary most. */
async function planeChart(context: Context, sets: [string, Matrix][]): Promise<CurveChart> {
  const { rows, columns } = sets[0][1];
  const all = stackRows(sets.map(([, matrix]) => matrix));
  const means = new Float64Array(columns);
  all.data.forEach((value, at) => (means[at % columns] += value / all.rows));
  const centred = mapped(all, (value, at) => value - means[at % columns]);
  const { vectors } = await gramSvd(context, viewOf(centred), Math.min(2, columns));
  const { data, columns: axes } = await multiply(context, centred, vectors, {
    transposeRight: true,
  });
  const at = (row: number, axis: number): number =>
    axis < axes ? Number(data[row * axes + axis].toPrecision(3)) : 0;
  return {
    kind: 'curve',
    title: '',
    caption: "Held-out examples. The correction should move the merge's towards the expert's.",
    x: { label: 'First principal component', format: 'number' },
    y: { label: 'Second', format: 'number' },
    series: sets.map(([label], set) => ({
      label,
      style: 'points',
      points: Array.from({ length: Math.min(rows, MOST_DRAWN) }, (_, row): [number, number] => [
        at(set * rows + row, 0),
        at(set * rows + row, 1),
      ]),
    })),
  };
}

async function folded(
  { context }: Studio,
  { layer, reads }: Seam,
  matrix: Matrix,
  read: LateReader,
): Promise<[string, Entry][]> {
  const weights = asMatrix(layer, await read(layer.name));
  const product = await (reads
    ? multiply(context, weights, matrix)
    : multiply(context, matrix, weights));
  const entries: [string, Entry][] = [
    [layer.name, { shape: layer.shape, values: asStored(layer, product) }],
  ];
  if (reads || layer.bias === undefined) return entries;
  const bias = await multiply(context, matrix, matrixOf(matrix.rows, 1, await read(layer.bias)));
  return [...entries, [layer.bias, { shape: [matrix.rows], values: new Float32Array(bias.data) }]];
}

interface Sums {
  rows: number;
}

export const teach: Teacher<ReactParameters> = async (lesson, parameters, probing) => {
  const { experts, merged } = lesson;
  const seams = experts.map((expert) => seamOf(lesson, expert));
  const [{ width }] = seams;
  const isShared = merged.has(seams[0].layer.name);
  const odd = seams.findIndex(
    (seam) => seam.width !== width || merged.has(seam.layer.name) !== isShared,
  );
  if (odd >= 0)
    throw new InputError(
      experts[odd].path,
      `Its head does not read the same features as that of ${experts[0].name}.`,
      'Merge experts of one kind, or name their heads with heads=<module>.',
    );
  const { samples = QUICK_SAMPLES_PER_FEATURE * width } = parameters;
  const examples = experts.map((expert) => {
    const { data, indices } = examplesOf(expert, samples + HELD_OUT.most, LEAST_SAMPLES);
    const every = Math.max(HELD_OUT.every, Math.ceil(indices.length / HELD_OUT.most));
    const some = (held: boolean): number[] =>
      indices.filter((_, at) => (at % every === 0) === held);
    return {
      learning: { data, indices: spread(some(false), samples) },
      heldOut: { data, indices: some(true) },
    };
  });

  const tooFew = (count: number): string =>
    `ReACT can do harm with fewer than ${formatInteger(2 * width)} examples per expert, twice the width of the features. It has ${formatInteger(count)}.`;

  async function gather(studio: Studio, task: number): Promise<Contents<Sums>> {
    const accumulator = new GramAccumulator(width, { targetColumns: width });
    await featuresOf(studio, experts[task], seams[task], examples[task].learning, (ours, theirs) =>
      accumulator.add(studio.context, ours, theirs),
    );
    const { gram, cross, count } = await accumulator.sums(studio.context);
    const shape = [width, width];
    return {
      facts: { rows: count },
      entries: [
        ['S', { shape, values: transpose(cross).data }],
        ['G', { shape, values: gram.data }],
      ],
    };
  }

  async function check(
    studio: Studio,
    task: number,
    matrix: Matrix,
  ): Promise<{ errors: number[]; chart: Chart }> {
    const found: AnyMatrix[][] = [];
    await featuresOf(studio, experts[task], seams[task], examples[task].heldOut, (...pair) =>
      found.push(pair),
    );
    const [before, target] = [0, 1].map((side) => stackRows(found.map((pair) => pair[side])));
    const after = await multiply(studio.context, before, matrix, { transposeRight: true });
    const plane = await planeChart(studio.context, [
      ['merged', before],
      ['corrected', after],
      ['expert', target],
    ]);
    return {
      errors: [before, after].map((features) => relativeError(features, target)),
      chart: inGroup(plane, 'Features', experts[task].name),
    };
  }

  async function run(studio: Studio): Promise<Learned> {
    const { context } = studio;
    const meter = new ProgressMeter('Gathering features', experts.length, context.onProgress);
    const sums: Part<Sums>[] = [];
    for (const task of experts.keys()) {
      sums.push(await studio.stage(`sums ${task}`, () => gather(studio, task)));
      meter.advance(1);
    }
    const counts = sums.map(({ facts }) => facts.rows);
    const meanCount = sum(counts) / counts.length;
    const tasks: (Statistics & { beta: number; relativeBeta: number })[] = [];
    for (const [task, part] of sums.entries()) {
      const [cross, gram] = ['S', 'G'].map((name) =>
        mapped(matrixOf(width, width, part.doubles(name)), (x) => (x * meanCount) / counts[task]),
      );
      const energy = sum(diagonalOf(gram)) / width || 1;
      const { beta = counts[task] < 2 * width ? RELATIVE_BETA * energy : USUAL_BETA } = parameters;
      const statistics = await statisticsOf(context, cross, gram, beta);
      tasks.push({ ...statistics, beta, relativeBeta: beta / energy });
    }
    const matrix = await correction(context, tasks, parameters.preference);

    const readers = experts.map(({ read }): LateReader => (isShared ? studio.readStart : read));
    const corrected: Part<unknown>[] = [];
    const entries: [string, Entry][] = [];
    const checks: Awaited<ReturnType<typeof check>>[] = [];
    for (const [task, seam] of seams.entries()) {
      const fold = async (): Promise<Contents<object>> => ({
        facts: {},
        entries: await folded(studio, seam, matrix, readers[task]),
      });
      if (task === 0 || !isShared) corrected.push(await studio.stage(`head ${task}`, fold));
      const [a, c, head] = statisticNames(task);
      entries.push(
        [a, { shape: [width, width], values: tasks[task].a.data }],
        [c, { shape: [width, width], values: tasks[task].c.data }],
        [head, { shape: seam.layer.shape, values: await readers[task](seam.layer.name) }],
      );
      checks.push(await check(studio, task, matrix));
    }

    const names = namesOf(lesson);
    const figures = tasks.map(({ beta, relativeBeta }, task) => ({
      name: names[task],
      samples: counts[task],
      beta,
      relativeBeta,
      featureError: checks[task].errors,
    }));
    const harmed = names.filter(
      (_, task) =>
        parameters.preference[task] > 0 && checks[task].errors[1] > checks[task].errors[0],
    );
    const warnings = [
      Math.min(...counts) < 2 * width && tooFew(Math.min(...counts)),
      harmed.length > 0 &&
        `On held-out examples, the correction moves the features of ${formatList(harmed)} further from the expert's.`,
      experts.some(({ task }) => task === 'token_classification' || task === 'language_model') &&
        'ReACT on single tokens is experimental: the paper has one feature vector per example.',
    ];
    const facts = {
      features: seams[0].features,
      backbone: await fingerprint(merged.keys(), studio.readStart),
      tasks: figures,
    };
    return {
      weights: isShared ? corrected : [],
      heads: isShared ? undefined : corrected,
      files: [{ ...STATISTICS, contents: { facts, entries } }],
      figures: { width, tasks: figures },
      charts: [
        heatmap({
          title: 'Feature error',
          caption:
            "Relative distance from the expert's features, on held-out examples. It is not accuracy.",
          format: 'percent',
          rows: ['Expert', names],
          columns: ['Features', ['merged', 'corrected']],
          values: checks.map(({ errors }) => errors),
        }),
        ...checks.map(({ chart }) => chart),
      ],
      warnings: warnings.filter((warning) => warning !== false),
    };
  }

  const count = sum(
    examples.map(({ learning, heldOut }) => learning.indices.length + heldOut.indices.length),
  );
  const forward = await multiplicationsPerExample(experts, probing);
  const fewest = Math.min(...examples.map(({ learning }) => learning.indices.length));
  // A model that answers for each token gets many rows of features from one example.
  const isShort = fewest < 2 * width && experts.every(({ task }) => task === 'classification');
  return {
    cost: { multiplications: 2 * count * forward + 40 * experts.length * width ** 3 },
    caution: isShort ? tooFew(fewest) : undefined,
    run,
  };
};
