// The examples of an expert that a method learns from.
import { randomFrom, reshuffled, seedFor } from '../../../compute/random';
import { batchesOf, checkEnough, mixed, type Examples } from '../../../data/batches';
import { spread } from '../../../evaluate/samples';
import type { GraphBuilder } from '../../../graph/builder';
import type { Feeds, Value } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { crossEntropy, labelTensor } from '../../../train/losses';
import type { Expert } from './lesson';

/** At most `wanted` of the expert's. Fewer than `least` are refused. */
export function examplesOf({ name, path, examples }: Expert, wanted: number, least = 1): Examples {
  if (!examples)
    throw new InputError(path, `There is no data for ${name}.`, 'Give each expert --data.');
  const { data, indices } = examples;
  if (wanted < least)
    throw new InputError('Parameter "samples"', `It is ${wanted}.`, `Give at least ${least}.`);
  checkEnough(examples, least, name);
  return { data, indices: spread(indices, wanted) };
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
