import { sum } from '../compute/numbers';
import type { Dataset } from '../data/types';
import type { Task } from '../graph/types';
import type { ChangedExample, Metric, TaskAccuracy } from '../protocol/accuracy';
import { pairedProportions, pairedRatio } from './intervals';
import { givesAnswers, NO_ANSWER, OTHER_TASK, type ExampleScore, type Scores } from './predict';

const MOST_CHANGED_KEPT = 100;
const LONGEST_EXAMPLE = 300;

export function metricFor(task: Task, { labelled }: Dataset): Metric {
  if (!givesAnswers(task)) return 'cosine';
  if (!labelled) return 'agreement';
  return task === 'language_model' ? 'perplexity' : 'accuracy';
}

export function needsReference(metric: Metric): boolean {
  return metric === 'agreement' || metric === 'cosine';
}

export function perRow(
  { examples }: Scores,
  key: 'correct' | 'inTop5' | 'loss' | 'cosine' | 'kl',
): number {
  return sum(examples.map((example) => example[key])) / sum(examples.map(({ rows }) => rows));
}

function agreeingRows(ours: ExampleScore, theirs: ExampleScore): number {
  return ours.predicted.filter(
    (answer, row) => answer !== NO_ANSWER && answer === theirs.predicted[row],
  ).length;
}

function agreement(scores: Scores, reference: Scores): number {
  return (
    sum(scores.examples.map((ours, at) => agreeingRows(ours, reference.examples[at]))) /
    sum(scores.examples.map(({ rows }) => rows))
  );
}

export function scoreOf(metric: Metric, scores: Scores, reference = scores): number {
  if (metric === 'accuracy') return perRow(scores, 'correct');
  if (metric === 'perplexity') return Math.exp(perRow(scores, 'loss'));
  if (scores === reference) return 1;
  return metric === 'agreement' ? agreement(scores, reference) : perRow(scores, 'cosine');
}

/** The share of the reference's score that is retained. A lower perplexity is the better one. */
export function retained(metric: Metric, scores: Scores, reference: Scores): number | null {
  const [ours, theirs] = [scoreOf(metric, scores, reference), scoreOf(metric, reference)];
  const share = metric === 'perplexity' ? theirs / ours : ours / theirs;
  return Number.isFinite(share) ? share : null;
}

function intervalOf(
  metric: Metric,
  { examples }: Scores,
  reference: Scores,
): [number, number] | null {
  const rows = examples.map((example) => example.rows);
  const differences = examples.map((ours, at) => {
    const theirs = reference.examples[at];
    if (metric === 'accuracy') return ours.correct - theirs.correct;
    if (metric === 'perplexity') return ours.loss - theirs.loss;
    return (metric === 'agreement' ? agreeingRows(ours, theirs) : ours.cosine) - ours.rows;
  });
  const isShare = metric === 'accuracy' || metric === 'agreement';
  if (isShare && rows.every((count) => count === 1)) {
    const count = (sign: number): number =>
      differences.filter((difference) => difference === sign).length;
    return pairedProportions(count(1), count(-1), examples.length);
  }
  const interval = pairedRatio(differences, rows);
  if (interval && isShare) return [Math.max(-1, interval[0]), Math.min(1, interval[1])];
  if (!interval || metric !== 'perplexity') return interval;
  const toPerplexity = (lossGap: number): number =>
    scoreOf(metric, reference) * Math.expm1(lossGap);
  return [toPerplexity(interval[0]), toPerplexity(interval[1])];
}

/** Those that the reference got right come first. For tokens, the first that changed is shown. */
function changedExamples(
  { examples }: Scores,
  reference: Scores,
  data: Dataset,
): Pick<TaskAccuracy, 'changed' | 'changedCount'> {
  const nameOf = (label: number): string =>
    label === NO_ANSWER
      ? 'NaN'
      : label === OTHER_TASK
        ? 'another task'
        : (data.classNames[label] ?? String(label));
  const changes = examples
    .map((ours, at) => ({ ours, theirs: reference.examples[at] }))
    .filter(({ ours, theirs }) => agreeingRows(ours, theirs) < ours.rows)
    .sort((a, b) => a.ours.correct - a.theirs.correct - (b.ours.correct - b.theirs.correct));
  const changed = changes.slice(0, MOST_CHANGED_KEPT).map(({ ours, theirs }): ChangedExample => {
    const row = ours.predicted.findIndex(
      (answer, at) => answer === NO_ANSWER || answer !== theirs.predicted[at],
    );
    return {
      index: ours.index,
      example: data.describe(ours.index).slice(0, LONGEST_EXAMPLE),
      label: ours.labels.length > 0 ? nameOf(ours.labels[row]) : null,
      before: nameOf(theirs.predicted[row]),
      after: nameOf(ours.predicted[row]),
    };
  });
  return { changed, changedCount: changes.length };
}

export interface Measured {
  result: Scores;
  /** What `result` was run in step with. */
  expert?: Scores;
  base?: Scores;
}

export function taskAccuracy(
  name: string,
  task: Task,
  data: Dataset,
  { result, expert, base }: Measured,
): TaskAccuracy {
  const metric = metricFor(task, data);
  const classifies = task === 'classification' || task === 'token_classification';
  const score = scoreOf(metric, result, expert);
  return {
    name,
    data: data.path,
    metric,
    samples: result.examples.length,
    base: base ? scoreOf(metric, base, expert) : null,
    expert: expert ? scoreOf(metric, expert) : null,
    result: score,
    delta: expert ? score - scoreOf(metric, expert) : null,
    interval: expert ? intervalOf(metric, result, expert) : null,
    prr: expert ? retained(metric, result, expert) : null,
    top5:
      task === 'classification' && metric === 'accuracy' && result.classes > 5
        ? perRow(result, 'inTop5')
        : null,
    agreement: expert && givesAnswers(task) ? agreement(result, expert) : null,
    klDivergence: expert && givesAnswers(task) ? Math.max(0, perRow(result, 'kl')) : null,
    cosine: expert ? perRow(result, 'cosine') : null,
    ...(expert && classifies
      ? changedExamples(result, expert, data)
      : { changed: [], changedCount: 0 }),
  };
}

export function nanNotes(scores: Scores[]): string[] {
  const broken = scores.some(({ examples }) =>
    examples.some(({ predicted }) => predicted.includes(NO_ANSWER)),
  );
  return broken ? ['Some outputs are NaN. They count as wrong answers.'] : [];
}

export function meanOf(shares: (number | null)[]): number | null {
  const known = shares.filter((share) => share !== null);
  return known.length > 0 ? sum(known) / known.length : null;
}

/** For a model whose output is not one answer for each example. */
export function withoutAnswers(): Pick<
  TaskAccuracy,
  'top5' | 'agreement' | 'klDivergence' | 'cosine' | 'changed' | 'changedCount'
> {
  return {
    top5: null,
    agreement: null,
    klDivergence: null,
    cosine: null,
    changed: [],
    changedCount: 0,
  };
}
