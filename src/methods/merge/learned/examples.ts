// The examples that a method learns from, in batches, with their padding told apart.
import { matrixOf, type Matrix } from '../../../compute/linalg';
import { randomFrom, reshuffled, seedFor, shuffled } from '../../../compute/random';
import type { Batch, Dataset } from '../../../data/types';
import { spread } from '../../../evaluate/samples';
import { floatTensor, type GraphBuilder } from '../../../graph/builder';
import type { Feeds, HostTensor, Value } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { plural } from '../../../protocol/format';
import { crossEntropy, labelTensor } from '../../../train/losses';
import type { Expert } from './lesson';

export interface Examples {
  data: Dataset;
  indices: number[];
}

/** At most `wanted` of the expert's. Fewer than `least` are refused. */
export function examplesOf({ name, path, examples }: Expert, wanted: number, least = 1): Examples {
  if (!examples)
    throw new InputError(path, `There is no data for ${name}.`, 'Give each expert --data.');
  const { data, indices } = examples;
  if (wanted < least)
    throw new InputError('Parameter "samples"', `It is ${wanted}.`, `Give at least ${least}.`);
  if (indices.length >= least) return { data, indices: spread(indices, wanted) };
  const cause = indices.length < data.size ? ' once half are kept for the test' : '';
  throw new InputError(
    data.path,
    `It gives ${name} ${plural(indices.length, 'example')} to learn from${cause}, and the method needs at least ${least}.`,
    'Give more examples.',
  );
}

const HELD_OUT_EVERY = 5;

/** `wanted` to learn from, and a quarter as many to check on, as far as the data reaches. */
export function withHeldOut(
  expert: Expert,
  wanted: number,
  least = HELD_OUT_EVERY,
): { learning: Examples; heldOut: Examples } {
  const total = wanted + Math.ceil(wanted / (HELD_OUT_EVERY - 1));
  const { data, indices } = examplesOf(expert, Math.max(total, least), least);
  const some = (held: boolean): number[] =>
    indices.filter((_, at) => (at % HELD_OUT_EVERY === 0) === held);
  return {
    learning: { data, indices: spread(some(false), wanted) },
    heldOut: { data, indices: some(true) },
  };
}

export async function batchesOf({ data, indices }: Examples, most?: number): Promise<Batch[]> {
  const batches: Batch[] = [];
  for await (const batch of data.batches(indices, most)) batches.push(batch);
  return batches;
}

/** Data is often sorted by class, and a batch of one class is a poor one to train on. */
export function mixed({ data, indices }: Examples, seed: number): Examples {
  return { data, indices: shuffled(indices, randomFrom(seedFor(seed, 'members'))) };
}

/** Counts the filler that a model with a fixed batch size gets. */
export function batchSize({ feeds }: Batch): number {
  return Object.values(feeds)[0].shape[0];
}

/** For `rows` rows that are shared evenly among a batch's examples: which are not padding or filler. */
export function realRows(batch: Batch, rows: number): boolean[] {
  const each = rows / batchSize(batch);
  const tokens = Object.values(batch.feeds)[0].shape[1];
  return Array.from({ length: rows }, (_, row) => {
    const example = Math.floor(row / each);
    const length = each === tokens ? batch.lengths?.[example] : undefined;
    return example < batch.indices.length && row % each < (length ?? each);
  });
}

/** The tensor as rows of this width, without the padding. */
export function rowsIn(batch: Batch, { data }: HostTensor, width: number): Matrix<Float32Array> {
  const values = data as Float32Array;
  const real = realRows(batch, values.length / width).flatMap((is, row) => (is ? row : []));
  if (real.length * width === values.length) return matrixOf(real.length, width, values);
  const kept = new Float32Array(real.length * width);
  real.forEach((row, at) => kept.set(values.subarray(row * width, (row + 1) * width), at * width));
  return matrixOf(real.length, width, kept);
}

/** A row for each example: its first row of the tensor, or the mean of its real ones. */
export function pooledRows(
  batch: Batch,
  { data }: HostTensor,
  width: number,
  pooling: 'first' | 'mean',
): Float64Array[] {
  const real = realRows(batch, data.length / width);
  const each = real.length / batchSize(batch);
  return batch.indices.map((_, example) => {
    const own = real.slice(example * each, (example + 1) * each).filter(Boolean).length;
    const taken = pooling === 'first' ? 1 : own;
    const pooled = new Float64Array(width);
    for (let row = example * each; row < example * each + taken; row++)
      for (let at = 0; at < width; at++) pooled[at] += Number(data[row * width + at]) / taken;
    return pooled;
  });
}

/** Broadcasts over the tensor's last axis: `weight` for each real row, and 0 for the others. */
export function rowWeights(batch: Batch, { shape, data }: HostTensor, weight: number): HostTensor {
  const real = realRows(batch, data.length / (shape.at(-1) ?? 1));
  return floatTensor(
    real.map((is) => (is ? weight : 0)),
    [...shape.slice(0, -1), 1],
  );
}

const LABELS = 'learning~labels';

export function checkLabelled({ name, path, task }: Expert, { data }: Examples): void {
  if (task === 'features')
    throw new InputError(
      path,
      'It has no head, so there is no task to train it for.',
      'Give a model with the head of the task.',
    );
  if (!data.labelled)
    throw new InputError(
      data.path,
      `It has no labels, which training for ${name} needs.`,
      'Use labelled data, or name the column with label_column.',
    );
}

export function taskLoss(builder: GraphBuilder, logits: Value): Value {
  return crossEntropy(builder, logits, builder.input(LABELS, 'int64'));
}

/** Feeds for `taskLoss` without end. Batches keep their members, and come in a new order each epoch. */
export async function labelledFeeds(
  examples: Examples,
  size: number,
  seed: number,
): Promise<Generator<Feeds, never>> {
  const feeds = (await batchesOf(mixed(examples, seed), size)).map(
    ({ feeds, labels = new Int32Array() }) => ({
      ...feeds,
      [LABELS]: labelTensor(labels),
    }),
  );
  return reshuffled(feeds, randomFrom(seedFor(seed, 'order')));
}
