// Fine-tuning a draft toward what the float model gives.
import { sum } from '../../../compute/numbers';
import { type Batch } from '../../../data/types';
import { type GraphBuilder } from '../../../graph/builder';
import type { Feeds, HostTensor, Value } from '../../../graph/types';
import {
  CROSS_ENTROPY_SLACK,
  softCrossEntropies,
  squaredDistance,
  total,
} from '../../../train/losses';
import {
  answered,
  LABELS,
  logitsOf,
  meanProbabilities,
  type Supervision,
} from '../../training/labels';
import type { Draft } from '../model/draft';
import { lossOfZeros, meanWeights, Walk } from './reconstruction';

/** Batches without labels get the float model's answers. */
export async function withLabels(draft: Draft, batches: Batch[]): Promise<Batch[]> {
  if (batches.every(({ labels }) => labels)) return batches;
  const [{ name }] = draft.graph.outputs;
  const labelled: Batch[] = [];
  await new Walk(draft, 'float', batches).visit(
    [name],
    (found, at) => void labelled.push(answered(batches[at], found[name])),
  );
  return labelled;
}

/** For `squaredDistance`: a weight for each element of a value on a batch, given all the float values there. */
export type Weighing = (batch: Batch, targets: Feeds, value: Value) => HostTensor;

/** The sum of these values' squared errors, by default their means over the real elements. */
export async function byValues(
  draft: Draft,
  batches: Batch[],
  values: Value[],
  weigh: Weighing = (batch, targets, value) => meanWeights(batch, targets[value]),
): Promise<Supervision> {
  const targets = await new Walk(draft, 'float', batches).peek(values);
  const yardstick = sum(values.map((value) => lossOfZeros(targets[0][value]))) || 1;
  return {
    objective: (builder) => distanceToTargets(builder, values),
    feeds: batches.map((batch, at) => ({
      ...batch.feeds,
      ...targetFeeds(values, targets[at], (value) => weigh(batch, targets[at], value)),
    })),
    slack: yardstick,
    yardstick,
  };
}

/** It reads `targetFeeds`. */
export function distanceToTargets(builder: GraphBuilder, values: Value[]): Value {
  const terms = values.map((value) => {
    const [target, rows] = ['target', 'rows'].map((role) =>
      builder.input(`${role}~${value}`, 'float32'),
    );
    return squaredDistance(builder, value, target, rows);
  });
  return builder.op('Sum', terms);
}

export function targetFeeds(
  values: Value[],
  targets: Feeds,
  weightsOf: (value: Value) => HostTensor,
): Feeds {
  return Object.fromEntries(
    values.flatMap((value) => [
      [`target~${value}`, targets[value]],
      [`rows~${value}`, weightsOf(value)],
    ]),
  );
}

/** The soft cross-entropy against the float model's probabilities. */
export async function byProbabilities(draft: Draft, batches: Batch[]): Promise<Supervision> {
  const logits = logitsOf(draft.graph);
  const found = await new Walk(draft, 'float', batches).peek([logits]);
  return {
    objective: (builder) =>
      total(builder, softCrossEntropies(builder, logits, builder.input(LABELS, 'float32'))),
    feeds: batches.map((batch, at) => ({
      ...batch.feeds,
      [LABELS]: meanProbabilities(batch, found[at][logits]),
    })),
    slack: CROSS_ENTROPY_SLACK,
    yardstick: 1,
  };
}
