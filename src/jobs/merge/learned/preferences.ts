// Scores a ReACT merge under any preference. The features are computed once; only the heads run again.
import { join } from 'node:path';
import { isFile } from '../../../checkpoint/files';
import { openPart, PARTS_FOLDER } from '../../../checkpoint/parts';
import type { Checkpoint } from '../../../checkpoint/types';
import type { Context } from '../../../compute/context';
import { matrixOf, rowsOf, stackRows, type Matrix } from '../../../compute/linalg';
import { allOf, sum } from '../../../compute/numbers';
import { batchesOf, rowsIn } from '../../../data/batches';
import { spread } from '../../../evaluate/samples';
import { floatTensor } from '../../../graph/builder';
import { withPorts } from '../../../graph/cutting';
import { Session } from '../../../graph/session';
import type { Feeds } from '../../../graph/types';
import { heatmap } from '../../../methods/charts';
import { Flow } from '../../../methods/merge/learned/activations';
import { headOf, type Head } from '../../../methods/merge/learned/heads';
import { asMatrix, asStored } from '../../../methods/merge/learned/layers';
import { weightsBy, type Expert, type WeightReader } from '../../../methods/merge/learned/lesson';
import {
  correction,
  hypervolume,
  normalised,
  uniformity,
  type Statistics,
} from '../../../methods/merge/learned/react/correction';
import { statisticNames, STATISTICS } from '../../../methods/merge/learned/react/learn';
import { parameterError } from '../../../methods/parameters';
import type { CurveChart, HeatmapChart } from '../../../protocol/charts';
import { InputError } from '../../../protocol/errors';
import type { PreferenceRequest, PreferenceView } from '../../../protocol/learned';
import { ProgressMeter } from '../../../protocol/progress';
import { RecentCache } from '../../cache';
import { cacheKey, openModel } from '../../models';
import { openTrials, type Trial } from '../measured/trials';
import { replan, valuesIn } from '../measured/written';
import { openLesson } from './lesson';

const MOST_EXAMPLES = 5000;
const FRONT_STEPS = 8;
const TRIANGLE_STEPS = 8;

interface Task extends Statistics {
  name: string;
  head: Head;
  /** The head's first layer before any correction, and its other weights. */
  reader: Matrix<Float32Array>;
  read: WeightReader;
  features: Feeds;
  /** The labels, or without them the expert's answers. */
  answers: number[];
  expertScore: number;
}

const prepared = new RecentCache<{ tasks: Task[]; samples: number; triangle?: HeatmapChart }>(2);

async function answersOf(
  { head, read, features }: Pick<Task, 'head' | 'read' | 'features'>,
  reader?: Float32Array,
): Promise<number[]> {
  const { block, layer } = head;
  const weights = weightsBy(
    block.piece.weights.keys(),
    (name) => (name === layer.name && reader) || read(name),
  );
  const session = await Session.ofGraph(withPorts(block, features), weights, 1);
  const { shape, data } = (await session.use(() => session.run(features)))[block.output];
  const classes = data.length / shape[0];
  return allOf(shape[0]).map((row) => {
    const logits = (data as Float32Array).subarray(row * classes, (row + 1) * classes);
    return logits.indexOf(Math.max(...logits));
  });
}

function shareRight(found: number[], answers: number[]): number {
  return found.filter((answer, at) => answer === answers[at]).length / answers.length;
}

async function runBody(
  expert: Expert,
  head: Head,
  { test }: Trial,
  readers: WeightReader[],
  context: Context,
): Promise<{ features: Feeds[]; labels?: number[] }> {
  const batches = await batchesOf({
    data: test.data,
    indices: spread(test.indices, MOST_EXAMPLES),
  });
  const { input } = head.block;
  const features: Feeds[] = [];
  for (const read of readers) {
    const found = (await new Flow(expert, batches, read, context).take([input])).map(
      (x) => x[input],
    );
    const rows = stackRows(
      found.map((tensor, at) => rowsIn(batches[at], tensor, head.layer.inputs)),
    );
    features.push({ [input]: floatTensor(rows.data, [rows.rows, ...found[0].shape.slice(1)]) });
  }
  const labels = batches.flatMap(({ labels, indices }) => [
    ...(labels?.subarray(0, indices.length) ?? []),
  ]);
  return { features, labels: test.data.labelled ? labels : undefined };
}

async function openTasks(output: Checkpoint, context: Context): Promise<Task[]> {
  const found = await replan(output);
  const path = join(output.folder, PARTS_FOLDER, STATISTICS.file);
  if (found?.step.method !== 'react' || !isFile(path))
    throw new InputError(
      output.path,
      'It has no statistics of a ReACT merge beside it.',
      'Merge with react into a folder.',
    );
  const { plan, step, seed } = found;
  const part = await openPart(path, STATISTICS.kind);
  const trials = await openTrials(plan, step.experts, true, seed);
  const { lesson, sources } = await openLesson(plan, step.experts, trials);
  const meter = new ProgressMeter('Computing features', trials.length, context.onProgress);
  const tasks: Task[] = [];
  for (const [at, expert] of lesson.experts.entries()) {
    const head = headOf(expert, (name) => sources.has(name));
    if (!head || expert.task !== 'classification')
      throw new InputError(
        expert.path,
        'It is no classifier of whole examples, and the sliders score only those.',
        'Set preference and merge again.',
      );
    const read: WeightReader = (name) => {
      const source = sources.get(name);
      return source ? valuesIn(output)(source) : expert.read(name);
    };
    const { features, labels } = await runBody(
      expert,
      head,
      trials[at],
      [read, expert.read],
      context,
    );
    const own = await answersOf({ head, read: expert.read, features: features[1] });
    const [a, c, reader] = statisticNames(at);
    const width = head.layer.inputs;
    const square = (name: string): Matrix =>
      matrixOf(width, width, part.doubles(name, [width, width]));
    tasks.push({
      name: expert.name,
      a: square(a),
      c: square(c),
      head,
      reader: asMatrix(head.layer, part.floats(reader, head.layer.shape)),
      read,
      features: features[0],
      answers: labels ?? own,
      expertScore: shareRight(own, labels ?? own),
    });
    meter.advance(1);
  }
  return tasks;
}

/** Of the tasks that are `wanted`. Without a preference, nothing is corrected. */
async function scoresAt(
  context: Context,
  tasks: Task[],
  preference?: number[],
  wanted = tasks,
): Promise<number[]> {
  const readers = stackRows(wanted.map(({ reader }) => reader));
  const corrected = preference ? await correction(context, tasks, preference, readers) : readers;
  const scores: number[] = [];
  let row = 0;
  for (const task of wanted) {
    const own = rowsOf(corrected, row, task.reader.rows);
    scores.push(shareRight(await answersOf(task, asStored(task.head.layer, own)), task.answers));
    row += own.rows;
  }
  return scores;
}

const retainedBy = (tasks: Task[], scores: number[]): number[] =>
  scores.map((score, at) => score / tasks[at].expertScore || 0);

async function triangleOf(context: Context, tasks: Task[]): Promise<HeatmapChart> {
  const steps = allOf(TRIANGLE_STEPS + 1);
  const values: (number | null)[][] = steps.map(() => steps.map(() => null));
  for (const row of steps) {
    for (const column of steps.slice(0, steps.length - row)) {
      const scores = await scoresAt(context, tasks, [row, column, TRIANGLE_STEPS - row - column]);
      values[row][column] = sum(retainedBy(tasks, scores)) / tasks.length;
    }
  }
  const known = values.flat().filter((value) => value !== null);
  const labels = steps.map((step) => `${step}/${TRIANGLE_STEPS}`);
  return heatmap({
    title: 'Mean PRR over all preferences',
    caption: `${tasks[2].name} gets the rest.`,
    format: 'percent',
    rows: [tasks[0].name, labels],
    columns: [tasks[1].name, labels],
    values,
    domain: [Math.min(...known) - 0.001, Math.max(...known)],
  });
}

/** The pair's share moves from one to the other, and the other tasks keep theirs. */
async function frontOf(
  context: Context,
  tasks: Task[],
  preference: number[],
  [first, second]: [number, number],
): Promise<[number, number, string][]> {
  const together = preference[first] + preference[second] || 1;
  const pair = [tasks[first], tasks[second]];
  const points: [number, number, string][] = [];
  for (const step of allOf(FRONT_STEPS + 1)) {
    const moved = preference
      .with(first, (together * step) / FRONT_STEPS)
      .with(second, together * (1 - step / FRONT_STEPS));
    const [x, y] = retainedBy(pair, await scoresAt(context, tasks, moved, pair));
    points.push([x, y, `${pair[0].name} ${step} : ${FRONT_STEPS - step} ${pair[1].name}`]);
  }
  return points;
}

export async function explorePreferences(
  { path, preference: given, pair }: PreferenceRequest,
  context: Context,
): Promise<PreferenceView> {
  const output = await openModel(path);
  const { tasks, triangle, samples } = await prepared.remember(cacheKey([output]), async () => {
    const opened = await openTasks(output, context);
    return {
      tasks: opened,
      samples: sum(opened.map(({ answers }) => answers.length)),
      triangle: opened.length === 3 ? await triangleOf(context, opened) : undefined,
    };
  });
  if (given.length !== tasks.length || !(sum(given) > 0) || given.some((share) => share < 0))
    throw parameterError(
      'preference',
      `It is ${given.join(',')}.`,
      'Give each expert a value of 0 or more, and one above 0.',
    );
  if (pair[0] === pair[1] || pair.some((task) => !tasks[task]))
    throw new InputError('The trade-off', 'It needs two different experts.', 'Choose another.');

  const preference = normalised(given);
  const [scores, before] = [
    await scoresAt(context, tasks, preference),
    await scoresAt(context, tasks),
  ];
  const [retained, retainedBefore] = [scores, before].map((each) => retainedBy(tasks, each));
  const points = await frontOf(context, tasks, preference, pair);
  const front: CurveChart = {
    kind: 'curve',
    title: 'Trade-off',
    x: { label: `PRR of ${tasks[pair[0]].name}`, format: 'percent' },
    y: { label: `PRR of ${tasks[pair[1]].name}`, format: 'percent' },
    series: [
      { label: 'front', points },
      { label: 'chosen', style: 'points', points: [[retained[pair[0]], retained[pair[1]]]] },
      {
        label: 'uncorrected',
        style: 'points',
        points: [[retainedBefore[pair[0]], retainedBefore[pair[1]]]],
      },
    ],
  };
  return {
    tasks: tasks.map(({ name, expertScore }, at) => ({
      name,
      share: preference[at],
      expert: expertScore,
      uncorrected: before[at],
      result: scores[at],
    })),
    samples,
    prr: sum(retained) / tasks.length,
    uncorrectedPrr: sum(retainedBefore) / tasks.length,
    uniformity: uniformity(retained, preference),
    hypervolume: hypervolume(points.map(([x, y]) => [x, y])),
    front,
    triangle,
  };
}
