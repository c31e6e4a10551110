// The student's BatchNorms: on each batch's statistics, on their stored ones, or in between.
import type { GraphBuilder } from '../../../graph/builder';
import type { Feeds, Value, Weights } from '../../../graph/types';
import { channelMoments } from '../../../train/batchNorm';

/** An input: the share of the batch's own statistics in those that normalise it. */
export const LIVELINESS = 'norms~liveliness';

const batchName = (statistic: Value): Value => `norms~batch~${statistic}`;

/** PyTorch's share of a batch in a running statistic. */
const BATCH_SHARE = 0.1;

/**
 * The liveliness once this share of the steps is done. Made images drift, and a student that
 * normalises the drift away ends with statistics that suit only the last of them.
 */
export function settling(done: number): number {
  return Math.max(0, Math.min(1, 2 - 3 * done));
}

/** Each batch's statistics also become outputs. */
export function enlivenNorms(builder: GraphBuilder): void {
  const share = builder.input(LIVELINESS, 'float32', []);
  const mixed = (stored: Value, own: Value): Value => {
    const gap = builder.op('Sub', [builder.output(batchName(stored), own), stored]);
    return builder.op('Add', [stored, builder.op('Mul', [gap, share])]);
  };
  for (const node of builder.graph.nodes.splice(0)) {
    let { inputs } = node;
    if (node.op === 'BatchNormalization') {
      const { mean, variance } = channelMoments(builder, inputs[0]);
      inputs = [...inputs.slice(0, 3), mixed(inputs[3], mean), mixed(inputs[4], variance)];
    }
    builder.graph.nodes.push({ ...node, inputs });
  }
}

/** Moves the stored statistics toward those of the batch that gave `outputs`, in place. */
export function followBatch(weights: Weights, outputs: Feeds, liveliness: number): void {
  const share = BATCH_SHARE * liveliness;
  for (const [name, stored] of weights) {
    if (!Object.hasOwn(outputs, batchName(name))) continue;
    const batch = outputs[batchName(name)].data as Float32Array;
    stored.forEach((value, at) => (stored[at] = value + share * (batch[at] - value)));
  }
}
