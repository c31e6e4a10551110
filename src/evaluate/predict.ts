// Runs a model over examples, alone or in step with a reference, and keeps a few sums per example.
import type { Context } from '../compute/context';
import { IGNORED, type Batch, type Dataset } from '../data/types';
import { intTensor } from '../graph/builder';
import { blaming, Session } from '../graph/session';
import type { Feeds, Graph, HostTensor, Task, Weights } from '../graph/types';
import { InputError, throwIfCancelled } from '../protocol/errors';
import { formatShape } from '../protocol/format';
import type { ProgressMeter } from '../protocol/progress';
import { likenessGraph, scoringGraph } from './scoring';

/** What a model predicts with an output of NaN. It is never right, and agrees with nothing. */
export const NO_ANSWER = -1;

/** What a routed model predicts for an example that it gave to another task's head. */
export const OTHER_TASK = -2;

export interface Predictor {
  /** For messages. */
  path: string;
  task: Task;
  output: string;
  start(threads: number): Promise<Session>;
  /** For a measure that takes the graph apart. */
  load?: () => { graph: Graph; weights: Weights };
}

/** Whether it chooses among classes or tokens. Outputs that do not can only be likened to others. */
export function givesAnswers(task: Task): boolean {
  return task !== 'features' && task !== 'vae';
}

/** Sums over an example's rows: its one answer, or its tokens. */
export interface ExampleScore {
  index: number;
  rows: number;
  correct: number;
  inTop5: number;
  loss: number;
  /** Per row. `labels` is empty for unlabelled data. */
  predicted: number[];
  labels: number[];
  /** Against the reference, if there was one. */
  cosine: number;
  kl: number;
}

export interface Scores {
  classes: number;
  /** In the order that was asked for. */
  examples: ExampleScore[];
}

/** Sessions that are made on first use and released together. */
class Sessions {
  private readonly open = new Map<unknown, Session>();

  constructor(private readonly threads: number) {}

  async of(key: unknown, start: (threads: number) => Promise<Session>): Promise<Session> {
    const session = this.open.get(key) ?? (await start(this.threads));
    this.open.set(key, session);
    return session;
  }

  async reduce(
    key: string,
    graph: () => Graph,
    feeds: Feeds,
  ): Promise<Record<string, number[] | undefined>> {
    const results = await (
      await this.of(key, (threads) => Session.ofGraph(graph(), new Map(), threads))
    ).run(feeds);
    return Object.fromEntries(
      Object.entries(results).map(([name, { data }]) => [
        name,
        Array.from<number | bigint, number>(data, Number),
      ]),
    );
  }

  async release(): Promise<void> {
    for (const session of this.open.values()) await session.release();
  }
}

/** The output as rows by classes. */
async function outputOf(
  predictor: Predictor,
  batch: Batch,
  sessions: Sessions,
): Promise<HostTensor> {
  const { path, task, output } = predictor;
  const tensor = await blaming(
    path,
    async () =>
      (await (await sessions.of(predictor, predictor.start)).run(batch.feeds, [output]))[output],
  );
  const perToken = tensor.shape.length === 3 && task !== 'classification';
  const rows = (tensor.shape[0] ?? 1) * (perToken ? tensor.shape[1] : 1);
  const classes = tensor.data.length / rows;
  // A model with a fixed batch size is fed filler after the last examples.
  const used = (rows / (tensor.shape[0] ?? 1)) * batch.indices.length;
  if (used > rows || (givesAnswers(task) && batch.labels && batch.labels.length < used)) {
    throw new InputError(
      path,
      `Its output is ${formatShape(tensor.shape)}, which does not fit the examples' labels.`,
      'Say what it predicts with task=….',
    );
  }
  return { ...tensor, shape: [used, classes], data: tensor.data.subarray(0, used * classes) };
}

function checkAnswers(
  labels: Int32Array | undefined,
  classes: number,
  { path }: Predictor,
  data: Dataset,
): void {
  if (classes < 2) {
    throw new InputError(
      path,
      'It has a single output, so it has no classes to choose between.',
      'Only classifiers with two or more outputs are scored.',
    );
  }
  const beyond = labels?.find((label) => label >= classes);
  if (beyond === undefined) return;
  throw new InputError(
    data.path,
    `It has the label ${beyond}, and ${path} has ${classes} classes.`,
    "Use the data of that model's task.",
  );
}

async function scoreBatch(
  predictor: Predictor,
  outputs: HostTensor[],
  side: number,
  batch: Batch,
  data: Dataset,
  sessions: Sessions,
): Promise<ExampleScore[]> {
  const [logits, compared] = [outputs[side], outputs.length > 1];
  const reference = side === 0 ? outputs.at(1) : undefined;
  const [rows, classes] = logits.shape;
  const labels = givesAnswers(predictor.task) ? batch.labels?.subarray(0, rows) : undefined;
  if (givesAnswers(predictor.task)) checkAnswers(labels, classes, predictor, data);
  const targets = intTensor(labels?.map((label) => Math.max(0, label)) ?? new Int32Array(rows), [
    rows,
    1,
  ]);
  const wanted = ['logLikelihood'];
  // A perplexity on its own needs no answers, and finding them in a vocabulary takes a while.
  if (predictor.task !== 'language_model' || compared) wanted.push('predicted');
  if (predictor.task === 'classification') wanted.push('outrank');
  const {
    predicted = [],
    logLikelihood = [],
    outrank,
  } = await sessions.reduce(`score ${logits.type}`, () => scoringGraph(logits.type, wanted), {
    logits,
    labels: targets,
  });
  const { cosine, kl } = reference
    ? await sessions.reduce('likeness', () => likenessGraph(logits.type, reference.type), {
        outputs: logits,
        reference,
      })
    : { cosine: undefined, kl: undefined };

  const perExample = rows / batch.indices.length;

  return batch.indices.map((index, position) => {
    const score: ExampleScore = {
      index,
      rows: 0,
      correct: 0,
      inTop5: 0,
      loss: 0,
      predicted: [],
      labels: [],
      cosine: 0,
      kl: 0,
    };
    const first = position * perExample;
    const unpadded = Math.min(perExample, batch.lengths?.[position] ?? perExample);
    for (let row = first; row < first + unpadded; row++) {
      if (labels?.[row] === IGNORED) continue;
      score.rows++;
      // NaN logits would otherwise pass for a vote for the first class.
      const answer = Number.isNaN(logLikelihood[row]) ? NO_ANSWER : predicted[row];
      score.predicted.push(answer);
      score.cosine += cosine?.[row] ?? 0;
      score.kl += kl?.[row] ?? 0;
      if (!labels) continue;
      score.labels.push(labels[row]);
      score.loss -= logLikelihood[row];
      if (answer === NO_ANSWER) continue;
      score.correct += Number(answer === labels[row]);
      score.inTop5 += Number((outrank?.[row] ?? Infinity) < 5);
    }
    return score;
  });
}

/** The scores of a model and, if there is a second, of that reference, which the first is compared with. */
export async function predict(
  predictors: [Predictor] | [Predictor, Predictor],
  data: Dataset,
  indices: number[],
  context: Context,
  meter?: ProgressMeter,
): Promise<Scores[]> {
  const sessions = new Sessions(context.pool.size);
  const found = predictors.map(() => ({ classes: 0, byIndex: new Map<number, ExampleScore>() }));
  try {
    for await (const batch of data.batches(indices)) {
      throwIfCancelled(context.signal);
      const outputs: HostTensor[] = [];
      for (const predictor of predictors) outputs.push(await outputOf(predictor, batch, sessions));
      if (outputs.length > 1 && outputs[0].shape.join() !== outputs[1].shape.join()) {
        const problem = `It has ${outputs[0].shape[1]} outputs, and ${predictors[1]?.path} has ${outputs[1].shape[1]}.`;
        throw new InputError(predictors[0].path, problem, 'Compare two models of one task.');
      }
      for (const [side, predictor] of predictors.entries()) {
        found[side].classes = outputs[side].shape[1];
        for (const score of await scoreBatch(predictor, outputs, side, batch, data, sessions))
          found[side].byIndex.set(score.index, score);
      }
      meter?.advance(batch.indices.length * predictors.length);
    }
  } finally {
    await sessions.release();
  }
  return found.map(({ classes, byIndex }) => ({
    classes,
    examples: indices.flatMap((index) => byIndex.get(index) ?? []),
  }));
}
