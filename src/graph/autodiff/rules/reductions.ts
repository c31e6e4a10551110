// Reductions, and the normalisations that are built on them.
import type { Value } from '../../types';
import type { Algebra } from '../algebra';
import { floatOf, intOf } from '../../attributes';
import type { Rule, Rules, Step } from '../rule';

const DEFAULT_EPSILON = 1e-5;

/** `spread` gets the output and its gradient with the reduced axes in place, so that they broadcast. */
function reduction(spread: (a: Algebra, x: Value, y: Value, gradient: Value) => Value): Rule {
  return (a, { node, inputs: [x, axes], output, gradient }) => {
    const dropsAxes = axes && intOf(node, 'keepdims') === 0;
    const restored = (value: Value): Value =>
      dropsAxes ? a.apply('Unsqueeze', value, axes) : value;
    return [() => spread(a, x, restored(output), restored(gradient))];
  };
}

const mean = reduction((a, x, y, gradient) => {
  const count = a.cast(a.div(a.apply('Size', x), a.apply('Size', y)), 'float32');
  return a.apply('Expand', a.div(gradient, count), a.shape(x));
});

/** Elements that tie share the gradient. */
const extreme = reduction((a, x, y, gradient) => {
  const winners = a.indicator('Equal', x, y);
  return a.mul(winners, a.div(gradient, a.sumTo(winners, y)));
});

function inverseDeviation(a: Algebra, variance: Value, { node }: Step): Value {
  return a.div(1, a.apply('Sqrt', a.add(variance, floatOf(node, 'epsilon') ?? DEFAULT_EPSILON)));
}

const layerNormalization: Rule = (a, step) => {
  const {
    node,
    inputs: [x, scale, bias],
    gradient,
  } = step;
  const axis = intOf(node, 'axis') ?? -1;
  const rowsOf = (value: Value): Value => a.op('Flatten', [value], { axis });
  const rowMean = (value: Value): Value => a.reduce('ReduceMean', value, 1);
  const rows = rowsOf(x);
  const centred = a.sub(rows, rowMean(rows));
  const inverse = inverseDeviation(a, rowMean(a.mul(centred, centred)), step);
  const normal = a.mul(centred, inverse);
  return [
    () => {
      const scaled = rowsOf(a.mul(gradient, scale));
      const along = a.mul(normal, rowMean(a.mul(scaled, normal)));
      return a.reshapeLike(a.mul(a.sub(a.sub(scaled, rowMean(scaled)), along), inverse), x);
    },
    () => a.sumTo(a.mul(gradient, a.reshapeLike(normal, x)), scale),
    () => a.sumTo(gradient, bias),
  ];
};

/** The inference form, which uses stored statistics. */
const batchNormalization: Rule = (a, step) => {
  const {
    node,
    inputs: [x, scale, , centre, variance],
    gradient,
  } = step;
  if (intOf(node, 'training_mode') === 1) return [];
  const planes = (value: Value): Value => a.reshape(value, 0, 0, -1);
  const column = (vector: Value): Value => a.reshape(vector, -1, 1);
  const perChannel = (value: Value): Value =>
    a.op('ReduceSum', [value, a.ints([0, 2])], { keepdims: 0 });
  const inverse = inverseDeviation(a, variance, step);
  const gain = a.mul(scale, inverse);
  const ofBias = perChannel(planes(gradient));
  const ofScale = a.mul(
    perChannel(a.mul(planes(gradient), a.sub(planes(x), column(centre)))),
    inverse,
  );
  return [
    () => a.reshapeLike(a.mul(planes(gradient), column(gain)), gradient),
    () => ofScale,
    () => ofBias,
    () => a.mul(ofBias, gain, -1),
    () => a.mul(ofScale, gain, inverse, -0.5),
  ];
};

export const REDUCTION_RULES: Rules = {
  ReduceSum: reduction((a, x, _, gradient) => a.apply('Expand', gradient, a.shape(x))),
  ReduceMean: mean,
  ReduceMax: extreme,
  ReduceMin: extreme,
  ReduceSumSquare: reduction((a, x, _, gradient) => a.mul(gradient, 2, x)),
  ReduceL1: reduction((a, x, _, gradient) => a.mul(gradient, a.apply('Sign', x))),
  ReduceL2: reduction((a, x, y, gradient) =>
    a.mul(a.apply('Where', a.apply('Greater', y, 0), a.div(gradient, y), 0), x),
  ),
  ReduceLogSumExp: reduction((a, x, y, gradient) => a.mul(gradient, a.apply('Exp', a.sub(x, y)))),
  GlobalAveragePool: mean,
  GlobalMaxPool: extreme,

  CumSum: (a, { node, inputs: [, axis], gradient }) => [
    () =>
      a.op('CumSum', [gradient, axis], {
        ...node.attributes,
        reverse: 1 - (intOf(node, 'reverse') ?? 0),
      }),
  ],
  Softmax: (a, { node, output, gradient }) => [
    () =>
      a.mul(
        output,
        a.sub(gradient, a.reduce('ReduceSum', a.mul(gradient, output), intOf(node, 'axis') ?? -1)),
      ),
  ],
  LogSoftmax: (a, { node, output, gradient }) => [
    () =>
      a.sub(
        gradient,
        a.mul(a.apply('Exp', output), a.reduce('ReduceSum', gradient, intOf(node, 'axis') ?? -1)),
      ),
  ],
  LayerNormalization: layerNormalization,
  BatchNormalization: batchNormalization,
};
