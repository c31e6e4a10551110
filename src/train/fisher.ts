// The diagonal of the empirical Fisher information: each weight's mean squared per-example gradient.
import type { Context } from '../compute/context';
import { elementCount } from '../compute/dtypes';
import type { Dataset } from '../data/types';
import { differentiate, parametersOf, type Differentiated } from '../graph/autodiff';
import type { GraphBuilder } from '../graph/builder';
import { Session } from '../graph/session';
import type { Feeds, Network, Value, Weights } from '../graph/types';
import { InputError } from '../protocol/errors';
import { ProgressMeter } from '../protocol/progress';
import { crossEntropy, labelTensor } from './losses';
import { pause } from '../compute/pause';
import { addSquaredRows, addSquares, SquaredProducts } from './squares';

const LABELS = 'fisher~labels';

/** Adds the square of one weight's gradient, out of the results of one example's run. */
type Collector = (results: Feeds, products: SquaredProducts) => void;

function likelihoodGradients({ graph, task }: Network, path: string): Differentiated {
  if (task === 'features') {
    throw new InputError(
      path,
      'It has no head that predicts labels or tokens, so it has no Fisher values.',
      'Use a classifier or a language model.',
    );
  }
  const loss = (builder: GraphBuilder): Value =>
    crossEntropy(builder, graph.outputs[0].name, builder.input(LABELS, 'int64'), 'sum');
  return differentiate(graph, loss, parametersOf(graph), path);
}

/** Throws what `fisherValues` would throw about the model, without reading a weight. */
export function checkDifferentiable(network: Network, path: string): void {
  likelihoodGradients(network, path);
}

/** Makes outputs of the smallest form of a gradient: copying whole ones out would take most of the time. */
function collectorOf(
  { builder, factors }: Differentiated,
  gradient: Value,
  sums: Float32Array,
  shape: number[],
): Collector {
  const expose = (value: Value, type?: 'int64'): Value =>
    builder.output(`fisher~${builder.graph.outputs.length}`, value, type);
  const parts = factors.get(gradient);
  if (parts?.kind === 'rows') {
    const [indices, rows] = [expose(parts.indices, 'int64'), expose(parts.rows)];
    return (results) => addSquaredRows(sums, shape[0], results[indices], results[rows]);
  }
  if (parts?.kind === 'product' && SquaredProducts.paysFor(sums.length)) {
    const [left, right] = [expose(parts.left), expose(parts.right)];
    return (results, products) => products.hold(sums, results[left], results[right]);
  }
  const whole = expose(gradient);
  return (results) => addSquares(sums, results[whole].data as Float32Array);
}

function divideAll(values: Weights, count: number, data: Dataset): void {
  for (const [name, sums] of values) {
    let check = 0;
    for (let index = 0; index < sums.length; index++) check += sums[index] /= count;
    if (Number.isFinite(check)) continue;
    throw new InputError(
      data.path,
      `The gradient of "${name}" is not finite on these examples.`,
      'Check the model and the data for NaN and infinity.',
    );
  }
}

/**
 * For every weight, the mean over the examples of the squared gradient of log p(label | example),
 * which for a task on tokens is the sum over the example's tokens. Zeros where there is no gradient.
 */
export async function fisherValues(
  network: Network,
  weights: Weights,
  data: Dataset,
  indices: number[],
  context: Context,
): Promise<Weights> {
  if (indices.length === 0) {
    throw new InputError(
      data.path,
      'There are no examples to compute Fisher values from.',
      'Give at least one.',
    );
  }
  const backward = likelihoodGradients(network, 'The model');
  const values: Weights = new Map();
  const collectors: Collector[] = [];
  for (const [name, shape] of network.graph.weights) {
    const sums = new Float32Array(elementCount(shape));
    const gradient = backward.gradients.get(name);
    values.set(name, sums);
    if (gradient) collectors.push(collectorOf(backward, gradient, sums, shape));
  }
  if (collectors.length === 0) return values;

  const meter = new ProgressMeter('Fisher values', indices.length, context.onProgress);
  const products = new SquaredProducts(context);
  const session = await Session.ofGraph(backward.builder.graph, weights, context.pool.size);
  await session.use(async () => {
    // One example to a run: the square of a batch's gradient is another quantity.
    for await (const { feeds, labels } of data.batches(indices, 1)) {
      if (!labels)
        throw new InputError(
          data.path,
          'It has no labels.',
          'Fisher values need labelled examples.',
        );
      await pause(context);
      const results = await session.run({ ...feeds, [LABELS]: labelTensor(labels) });
      for (const collect of collectors) collect(results, products);
      if (products.full) await products.flush();
      meter.advance(1);
    }
  });
  await products.flush();
  divideAll(values, indices.length, data);
  return values;
}
