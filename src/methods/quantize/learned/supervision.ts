// What a whole model is fine-tuned toward: its labels, or what the float model gives.
import { sum } from '../../../compute/spans';
import { realRows } from '../../../data/batches';
import { IGNORED, type Batch } from '../../../data/types';
import type { Objective } from '../../../graph/autodiff';
import { floatTensor, type GraphBuilder } from '../../../graph/builder';
import type { Feeds, Graph, HostTensor, Value } from '../../../graph/types';
import { Wiring } from '../../../graph/wiring';
import {
  CROSS_ENTROPY_SLACK,
  crossEntropy,
  labelTensor,
  softCrossEntropies,
  squaredDistance,
  total,
} from '../../../train/losses';
import type { Draft } from '../model/draft';
import type { Assignment } from './course';
import { lossOfZeros, meanWeights, Walk } from './reconstruction';

export interface Supervision {
  objective: Objective;
  /** For each batch: the model's inputs, and what the objective reads. */
  feeds: Feeds[];
  slack: number;
  yardstick: number;
}

const LABELS = 'supervision~labels';

export function answersOf({ shape, data }: HostTensor): Int32Array {
  const width = shape.at(-1) ?? 1;
  return new Int32Array(data.length / width).map((_, row) => {
    let best = 0;
    for (let at = 1; at < width; at++)
      if (data[row * width + at] > data[row * width + best]) best = at;
    return best;
  });
}

export function hasClasses({ model: { task } }: Assignment): boolean {
  return task !== 'features' && task !== 'detection';
}

/** Batches without labels get the float model's answers. */
export async function withLabels(draft: Draft, batches: Batch[]): Promise<Batch[]> {
  if (batches.every(({ labels }) => labels)) return batches;
  const [{ name }] = draft.graph.outputs;
  const labelled: Batch[] = [];
  await new Walk(draft, 'float', batches).visit([name], (found, at) => {
    const answers = answersOf(found[name]);
    const real = realRows(batches[at], answers.length);
    labelled.push({
      ...batches[at],
      labels: answers.map((answer, row) => (real[row] ? answer : IGNORED)),
    });
  });
  return labelled;
}

export function byLabels({ graph }: Assignment, batches: Batch[]): Supervision {
  return {
    objective: (builder) => crossEntropy(builder, logitsOf(graph), builder.input(LABELS, 'int64')),
    feeds: batches.map(({ feeds, labels = new Int32Array() }) => ({
      ...feeds,
      [LABELS]: labelTensor(labels),
    })),
    slack: CROSS_ENTROPY_SLACK,
    yardstick: 1,
  };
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

/** The share of the labelled rows that these outputs get right. */
export function accuracyOf(batches: Batch[], outputs: HostTensor[]): number {
  let [right, rows] = [0, 0];
  batches.forEach(({ labels = [] }, at) =>
    answersOf(outputs[at]).forEach((answer, row) => {
      right += Number(answer === labels[row]);
      rows += Number(labels[row] !== IGNORED);
    }),
  );
  return right / rows;
}

/** The soft cross-entropy against the float model's probabilities. */
export async function byProbabilities(draft: Draft, batches: Batch[]): Promise<Supervision> {
  const logits = logitsOf(draft.graph);
  const found = await new Walk(draft, 'float', batches).peek([logits]);
  return {
    objective: (builder) =>
      total(builder, softCrossEntropies(builder, logits, builder.input(LABELS, 'float32'))),
    feeds: batches.map((batch, at) => {
      const { shape, data } = probabilitiesOf(found[at][logits]);
      const real = realRows(batch, shape[0]);
      const count = real.filter(Boolean).length;
      const weighted = (data as Float32Array).map((x, place) =>
        real[Math.floor(place / shape[1])] ? x / count : 0,
      );
      return { ...batch.feeds, [LABELS]: floatTensor(weighted, shape) };
    }),
    slack: CROSS_ENTROPY_SLACK,
    yardstick: 1,
  };
}

/** The softmax of logits [..., classes], as [rows, classes]. */
export function probabilitiesOf({ shape, data }: HostTensor): HostTensor {
  const width = shape.at(-1) ?? 1;
  const shares = Float32Array.from(data as Float32Array);
  for (let start = 0; start < shares.length; start += width) {
    const row = shares.subarray(start, start + width);
    const largest = row.reduce((most, x) => Math.max(most, x));
    const whole = sum(row.map((x) => Math.exp(x - largest)));
    row.forEach((x, at) => (row[at] = Math.exp(x - largest) / whole));
  }
  return floatTensor(shares, [shares.length / width, width]);
}

/** The first output, before any Softmax that the graph ends in. */
export function logitsOf(graph: Graph): Value {
  const [wiring, [{ name }]] = [new Wiring(graph), graph.outputs];
  let last = wiring.producerOf(name);
  while (last?.op === 'Identity') last = wiring.producerOf(last.inputs[0]);
  return last?.op === 'Softmax' ? last.inputs[0] : name;
}
