// Artificial samples near the decision boundary, made inside the graph so that a step is one run.
import { elementCount } from '../../../compute/dtypes';
import { gaussians } from '../../../compute/random';
import { differentiable, differentiate } from '../../../graph/autodiff';
import { stopGradient } from '../../../graph/autodiff/custom';
import { floatTensor, GraphBuilder } from '../../../graph/builder';
import { addCopy } from '../../../graph/copies';
import { ELEMENT_TYPES } from '../../../graph/elementTypes';
import type { Feeds, Graph, HostTensor, Value } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { total, unitRows } from '../../../train/losses';
import { logitsOf } from '../../training/labels';

/** The thesis's c, C and alpha. */
export interface Nudge {
  radius: number;
  reach: number;
  alpha: number;
}

/** A graph that takes the model's input and `NOISE`, and the names of what it computes. */
export interface Boundary {
  graph: Graph;
  /** The model alone, for further copies. */
  model: Graph;
  logits: Value;
  /** log p(x), x + r_adv, x_A and `kept` count as constants. */
  anchor: Value;
  adversarial: Value;
  artificial: Value;
  /** [examples, 1]: 1 for an artificial sample that stays, else 0. */
  kept: Value;
  artificialLogits: Value;
}

const NOISE = 'gab~noise';
/** Of the input's length. Much less would be lost to float32's rounding. */
const XI = 1e-3;
const TINY = 1e-37;

export function withNoise(model: Graph, inputs: HostTensor, random: () => number): Feeds {
  const noise = floatTensor(gaussians(elementCount(inputs.shape), random), inputs.shape);
  return { [model.inputs[0].name]: inputs, [NOISE]: noise };
}

/** g(x), by a copy of the model that shares its weights. `name` tells it from the other copies. */
export function logitsAt(builder: GraphBuilder, model: Graph, name: string, x: Value): Value {
  const shared = (value: Value): Value | undefined =>
    value === model.inputs[0].name ? x : model.weights.has(value) ? value : undefined;
  return addCopy(builder, model, `gab~${name}~`, shared)(logitsOf(model));
}

export function logSoftmax(builder: GraphBuilder, logits: Value): Value {
  return builder.op('LogSoftmax', [logits], { axis: -1 });
}

/** Keeps the axis, so that the result broadcasts over the rows. */
export function perRow(builder: GraphBuilder, reduction: string, rows: Value): Value {
  return builder.op(reduction, [rows, builder.ints([1])]);
}

/**
 * KL(p0 || p) of each row. The terms p - p0 add up to 0, but with them the small probabilities
 * carry the result and its gradient where the largest has been rounded to 1.
 */
export function divergences(builder: GraphBuilder, anchor: Value, logits: Value): Value {
  const logs = logSoftmax(builder, logits);
  const [p0, p] = [anchor, logs].map((each) => builder.op('Exp', [each]));
  const plain = builder.op('Mul', [p0, builder.op('Sub', [anchor, logs])]);
  return perRow(builder, 'ReduceSum', builder.op('Add', [plain, builder.op('Sub', [p, p0])]));
}

/** x plus a multiple of each row of `directions`. */
function moved(builder: GraphBuilder, x: Value, directions: Value, by: Value): Value {
  const rows = builder.op('Mul', [directions, by]);
  return builder.op('Add', [x, builder.op('Reshape', [rows, builder.op('Shape', [x])])]);
}

function asFloat(builder: GraphBuilder, truth: Value): Value {
  return builder.op('Cast', [truth], { to: ELEMENT_TYPES.float32.code });
}

/** One power iteration toward the most sensitive direction: unit rows, or zeros where the model is flat. */
function sensitiveDirections(
  model: Graph,
  path: string,
): { builder: GraphBuilder; anchor: Value; directions: Value } {
  const start = new GraphBuilder(model);
  const [{ name: x }] = model.inputs;
  const anchor = stopGradient(start, logSoftmax(start, logitsOf(model)));
  const lengths = perRow(start, 'ReduceL2', start.op('Flatten', [x], { axis: 1 }));
  const xi = start.op('Mul', [start.op('Max', [lengths, start.float(1)]), start.float(XI)]);
  const near = moved(start, x, unitRows(start, start.input(NOISE, 'float32')), xi);
  const divergence = total(start, divergences(start, anchor, logitsAt(start, model, 'near', near)));
  const { builder: both, gradients } = differentiate(start.graph, () => divergence, [near], path);
  const gradient = gradients.get(near);
  if (!gradient)
    throw new InputError(
      path,
      'Its output does not depend smoothly on its input, so no direction leads to the boundary.',
      'Use a float model that does not round its input.',
    );

  const builder = new GraphBuilder(both.graph);
  const slopes = builder.op('Flatten', [gradient], { axis: 1 });
  // A confident model's slopes are too small to be squared.
  const largest = perRow(builder, 'ReduceMax', builder.op('Abs', [slopes]));
  const scaled = builder.op('Div', [slopes, builder.op('Max', [largest, builder.float(TINY)])]);
  return { builder, anchor, directions: unitRows(builder, scaled) };
}

/** Refuses a model that has no gradient with respect to its input. */
export function boundaryOf(
  { graph, path }: { graph: Graph; path: string },
  { radius, reach, alpha }: Nudge,
): Boundary {
  const model = differentiable(graph, path);
  const [{ name: x }] = model.inputs;
  const { builder, anchor, directions } = sensitiveDirections(model, path);
  const along = (rows: Value, length: number): Value =>
    moved(builder, x, rows, builder.float(length));

  // Of the two signs, the one that changes the answer more points at the boundary.
  const sides = [radius, -radius].map((length, side) =>
    divergences(
      builder,
      anchor,
      logitsAt(builder, model, `side${side}`, along(directions, length)),
    ),
  );
  const signs = builder.op('Where', [
    builder.op('Less', sides),
    builder.float(-1),
    builder.float(1),
  ]);
  const toward = stopGradient(builder, builder.op('Mul', [directions, signs]));

  const artificial = along(toward, reach);
  const artificialLogits = logitsAt(builder, model, 'artificial', artificial);
  const confidence = perRow(builder, 'ReduceMax', builder.op('Softmax', [artificialLogits]));
  const isUnsure = builder.op('LessOrEqual', [confidence, builder.float(1 - alpha)]);
  const hasMoved = builder.op('Greater', [perRow(builder, 'ReduceL1', toward), builder.float(0)]);
  return {
    graph: builder.graph,
    model,
    logits: logitsOf(model),
    anchor,
    adversarial: along(toward, radius),
    artificial,
    kept: asFloat(builder, builder.op('And', [isUnsure, hasMoved])),
    artificialLogits,
  };
}
