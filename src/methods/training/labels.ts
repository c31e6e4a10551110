// A classifier's answers, and training it toward labels.
import { sum } from '../../compute/numbers';
import { realRows } from '../../data/batches';
import { IGNORED, type Batch } from '../../data/types';
import type { Objective } from '../../graph/autodiff';
import { floatTensor } from '../../graph/builder';
import type { Feeds, Graph, HostTensor, Value } from '../../graph/types';
import { Wiring } from '../../graph/wiring';
import { InputError } from '../../protocol/errors';
import { CROSS_ENTROPY_SLACK, crossEntropy, labelTensor } from '../../train/losses';
import type { Trainee } from './trainee';

export function answersOf({ shape, data }: HostTensor): Int32Array {
  const width = shape.at(-1) ?? 1;
  return new Int32Array(data.length / width).map((_, row) => {
    let best = 0;
    for (let at = 1; at < width; at++)
      if (data[row * width + at] > data[row * width + best]) best = at;
    return best;
  });
}

export function hasClasses({ model: { task } }: Trainee): boolean {
  return task !== 'features' && task !== 'detection' && task !== 'vae';
}

export const LABELS = 'supervision~labels';

export interface Supervision {
  objective: Objective;
  /** For each batch: the model's inputs, and what the objective reads. */
  feeds: Feeds[];
  slack: number;
  yardstick: number;
}

export function byLabels({ graph }: Pick<Trainee, 'graph'>, batches: Batch[]): Supervision {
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

/** The batch, labelled with the answers in these logits. */
export function answered(batch: Batch, logits: HostTensor): Batch {
  const answers = answersOf(logits);
  const real = realRows(batch, answers.length);
  return { ...batch, labels: answers.map((answer, row) => (real[row] ? answer : IGNORED)) };
}

/** The softmax of each real row, divided by how many those are, and zeros for padding. */
export function meanProbabilities(batch: Batch, logits: HostTensor, temperature = 1): HostTensor {
  const { shape, data } = probabilitiesOf({
    ...logits,
    data: (logits.data as Float32Array).map((x) => x / temperature),
  });
  const real = realRows(batch, shape[0]);
  const count = real.filter(Boolean).length;
  return floatTensor(
    (data as Float32Array).map((x, place) => (real[Math.floor(place / shape[1])] ? x / count : 0)),
    shape,
  );
}

export function checkHasClasses(trainee: Trainee, title: string): void {
  if (!hasClasses(trainee))
    throw new InputError(
      trainee.path,
      `${title} needs a loss on classes, and it has no such head.`,
      'Use a classifier or a language model. If it is one, set task.',
    );
}
