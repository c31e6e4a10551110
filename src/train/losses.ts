// Losses as pieces of a graph. Each gives a float32 scalar.
import { IGNORED } from '../data/types';
import { intTensor, type GraphBuilder } from '../graph/builder';
import { ELEMENT_TYPES } from '../graph/elementTypes';
import type { HostTensor, Value } from '../graph/types';

/** In nats: what the luck of the batches may add to a cross-entropy. See `Pace.slack`. */
export const CROSS_ENTROPY_SLACK = 1;

/** A batch's labels as the int64 vector that `crossEntropy` takes. */
export function labelTensor(labels: Int32Array): HostTensor {
  return intTensor(labels);
}

export function total(builder: GraphBuilder, values: Value): Value {
  return builder.op('ReduceSum', [values], { keepdims: 0 });
}

function logProbabilities(builder: GraphBuilder, logits: Value): Value {
  return builder.op('LogSoftmax', [builder.op('Flatten', [logits], { axis: -1 })], { axis: -1 });
}

/** -log p(label), over the rows of logits [..., classes] whose label is not `IGNORED`. */
export function crossEntropy(
  builder: GraphBuilder,
  logits: Value,
  labels: Value,
  reduction: 'mean' | 'sum' = 'mean',
): Value {
  const column = builder.op('Reshape', [labels, builder.ints([-1, 1])]);
  const ignored = builder.op('Equal', [column, builder.int(IGNORED)]);
  const classes = builder.op('Where', [ignored, builder.int(0), column]);
  const picked = builder.op('GatherElements', [logProbabilities(builder, logits), classes], {
    axis: 1,
  });
  const sum = builder.op('Neg', [
    total(builder, builder.op('Where', [ignored, builder.float(0), picked])),
  ]);
  if (reduction === 'sum') return sum;
  const counted = builder.op('Cast', [builder.op('Not', [ignored])], {
    to: ELEMENT_TYPES.float32.code,
  });
  return builder.op('Div', [sum, builder.op('Max', [total(builder, counted), builder.float(1)])]);
}

/** -sum of target * log p, for targets [rows, classes] that are distributions. One value for each row. */
export function softCrossEntropies(builder: GraphBuilder, logits: Value, targets: Value): Value {
  const terms = builder.op('Mul', [logProbabilities(builder, logits), targets]);
  return builder.op('Neg', [builder.op('ReduceSum', [terms, builder.ints([1])], { keepdims: 0 })]);
}

export function average(builder: GraphBuilder, values: Value): Value {
  return builder.op('ReduceMean', [values], { keepdims: 0 });
}

export function meanSquaredError(builder: GraphBuilder, values: Value, targets: Value): Value {
  const error = builder.op('Sub', [values, targets]);
  return builder.op('ReduceMean', [builder.op('Mul', [error, error])], { keepdims: 0 });
}

/**
 * KL(teacher || student) of two sets of logits [..., classes], averaged over rows. Both are divided
 * by `temperature`, and the result is multiplied by its square to keep the gradients' size.
 */
export function klDivergence(
  builder: GraphBuilder,
  student: Value,
  teacher: Value,
  temperature = 1,
): Value {
  const [ours, theirs] = [student, teacher].map((logits) =>
    logProbabilities(builder, builder.op('Div', [logits, builder.float(temperature)])),
  );
  const terms = builder.op('Mul', [builder.op('Exp', [theirs]), builder.op('Sub', [theirs, ours])]);
  const mean = builder.op('ReduceMean', [builder.op('ReduceSum', [terms, builder.ints([1])])], {
    keepdims: 0,
  });
  return builder.op('Mul', [mean, builder.float(temperature ** 2)]);
}

/** Half the squared error, summed with a weight for each row; `rows` broadcasts over the last axis. */
export function squaredDistance(
  builder: GraphBuilder,
  values: Value,
  targets: Value,
  rows = builder.float(1),
): Value {
  const error = builder.op('Sub', [values, targets]);
  const weighted = builder.op('Mul', [builder.op('Mul', [error, rows]), error]);
  return builder.op('Mul', [total(builder, weighted), builder.float(0.5)]);
}

/** Keeps the length of an all-zero output, and its gradient, finite. */
const LEAST_SQUARED_LENGTH = 1e-24;

/** Each example's values, flattened and scaled to length 1. */
export function unitRows(builder: GraphBuilder, value: Value, floor = LEAST_SQUARED_LENGTH): Value {
  const flat = builder.op('Flatten', [value], { axis: 1 });
  const squared = builder.op('ReduceSumSquare', [flat, builder.ints([1])]);
  const length = builder.op('Sqrt', [builder.op('Add', [squared, builder.float(floor)])]);
  return builder.op('Div', [flat, length]);
}

/**
 * 1 - cosine of each example's flattened output and target, summed. It is computed as half the
 * squared distance of the unit vectors, which keeps its digits when the two are nearly alike.
 */
export function cosineDistance(builder: GraphBuilder, values: Value, targets: Value): Value {
  return squaredDistance(builder, unitRows(builder, values), unitRows(builder, targets));
}
