// What a batch's own statistics are used for: normalising it, and comparing it with stored ones.
import { withGradient } from '../graph/autodiff/custom';
import { GraphBuilder } from '../graph/builder';
import type { Graph, Node, Value } from '../graph/types';

/** Per channel. The variance is the population's. */
export interface Moments {
  mean: Value;
  variance: Value;
}

/** Over all axes of [examples, channels, ...] but the channels. */
export function channelMoments(builder: GraphBuilder, x: Value): Moments {
  const planes = builder.op('Reshape', [x, builder.ints([0, 0, -1])]);
  const overall = (perPlane: Value): Value =>
    builder.op('ReduceMean', [perPlane, builder.ints([0])], { keepdims: 0 });
  const planeMeans = (value: Value): Value => builder.op('ReduceMean', [value, builder.ints([2])]);
  const mean = overall(planeMeans(planes));
  const centred = builder.op('Sub', [planes, mean]);
  const variance = overall(planeMeans(builder.op('Mul', [centred, centred])));
  // One rule for both, which goes over the batch twice where those of the nodes would a dozen times.
  const both = withGradient(
    builder,
    builder.op('Concat', [mean, variance], { axis: 1 }),
    [x],
    (a, { gradient }) => [
      () => {
        const count = a.cast(a.div(a.apply('Size', x), a.apply('Size', mean)), 'float32');
        const [ofMean, ofVariance] = a.opWithOutputs('Split', [a.div(gradient, count)], 2, {
          axis: 1,
          num_outputs: 2,
        });
        return a.reshapeLike(a.add(a.mul(centred, a.mul(ofVariance, 2)), ofMean), x);
      },
    ],
  );
  const column = (at: number): Value => builder.op('Gather', [both, builder.int(at)], { axis: 1 });
  return { mean: column(0), variance: column(1) };
}

/** BatchNorm as in training, unless it is given the moments of another batch. */
export function normaliseBatch(
  builder: GraphBuilder,
  x: Value,
  [scale, bias]: Value[],
  { mean, variance } = channelMoments(builder, x),
): Value {
  return builder.op('BatchNormalization', [x, scale, bias, mean, variance]);
}

/**
 * The graph with every BatchNorm on its batch's own moments, which are given by the original node.
 * It has to be `differentiable` already, and cannot be copied under other names afterwards.
 */
export function withBatchStatistics(graph: Graph): { graph: Graph; moments: Map<Node, Moments> } {
  const builder = new GraphBuilder(graph);
  const moments = new Map<Node, Moments>();
  for (const node of builder.graph.nodes.splice(0)) {
    const own = node.op === 'BatchNormalization' && channelMoments(builder, node.inputs[0]);
    if (own) moments.set(node, own);
    builder.graph.nodes.push(
      own ? { ...node, inputs: [...node.inputs.slice(0, 3), own.mean, own.variance] } : node,
    );
  }
  return { graph: builder.graph, moments };
}

const VARIANCE_FLOOR = 1e-6;

export function deviationOf(builder: GraphBuilder, variance: Value): Value {
  return builder.op('Sqrt', [builder.op('Add', [variance, builder.float(VARIANCE_FLOOR)])]);
}

/** The squared gaps of the means and of the deviations, averaged over the channels. */
export function statisticsLoss(builder: GraphBuilder, reached: Moments, wanted: Moments): Value {
  const gaps = [
    builder.op('Sub', [reached.mean, wanted.mean]),
    builder.op(
      'Sub',
      [reached, wanted].map(({ variance }) => deviationOf(builder, variance)),
    ),
  ];
  const squares = gaps.map((gap) => builder.op('Mul', [gap, gap]));
  return builder.op('ReduceMean', [builder.op('Add', squares)], { keepdims: 0 });
}
