// Operators that move, repeat or drop elements without changing them.
import type { Value } from '../../types';
import type { Algebra } from '../algebra';
import { intOf, intsOf, textOf } from '../../attributes';
import type { Rule, Rules } from '../rule';

const reshaping: Rule = (a, { inputs: [x], gradient }) => [() => a.reshapeLike(gradient, x)];

/** Running the node on its input's positions shows where each element of its output came from. */
const traced: Rule = (a, { node, inputs: [x, ...settings], gradient }) => [
  () => {
    const positions = a.reshapeLike(a.apply('Range', a.int(0), a.apply('Size', x), a.int(1)), x);
    return a.scatter(gradient, a.op(node.op, [positions, ...settings], node.attributes), x);
  },
];

const gather: Rule = (a, { node, inputs: [x, indices], gradient }) => [
  () => {
    const axis = intOf(node, 'axis') ?? 0;
    const before = a.shape(x, 0, axis);
    const column = a.reshape(indices, -1, 1);
    const rows = a.reshape(gradient, before, a.length(column, 0), -1);
    const zeros = a.zeros(a.join(before, a.length(x, axis), a.length(rows, -1)));
    const targets = a.apply('Expand', column, a.shape(rows));
    const sums = a.reshapeLike(
      a.op('ScatterElements', [zeros, targets, rows], { axis: -2, reduction: 'add' }),
      x,
    );
    if (axis === 0) a.factors.set(sums, { kind: 'rows', indices: a.cast(column, 'int64'), rows });
    return sums;
  },
];

function sizesAlong(a: Algebra, value: Value, axes: Value): Value {
  return a.apply('Gather', a.shape(value), axes);
}

const slice: Rule = (a, step) => {
  const {
    inputs: [x, starts, , axes, steps],
    gradient,
  } = step;
  const contiguous = !steps || a.knownValues(steps)?.every((stride) => stride === 1);
  if (!axes || !contiguous) return traced(a, step);
  return [
    () => {
      const [sizes, start, zero] = [sizesAlong(a, x, axes), a.cast(starts, 'int64'), a.int(0)];
      const counted = a.apply('Where', a.apply('Less', start, zero), a.add(start, sizes), start);
      const before = a.apply('Min', a.apply('Max', counted, zero), sizes);
      const after = a.sub(a.sub(sizes, before), sizesAlong(a, gradient, axes));
      return a.apply('Pad', gradient, a.join(before, after), '', axes);
    },
  ];
};

export const MOVEMENT_RULES: Rules = {
  Reshape: reshaping,
  Flatten: reshaping,
  Squeeze: reshaping,
  Unsqueeze: reshaping,
  Transpose: (a, { node, gradient }) => {
    const perm = intsOf(node, 'perm');
    return [
      () =>
        a.transpose(
          gradient,
          perm?.map((_, axis) => perm.indexOf(axis)),
        ),
    ];
  },
  Expand: (a, { inputs: [x], gradient }) => [() => a.sumTo(gradient, x)],
  Tile: traced,

  Gather: gather,
  GatherElements: traced,
  GatherND: traced,
  Slice: slice,
  Trilu: (a, { node, inputs: [, ...diagonal], gradient }) => [
    () => a.op('Trilu', [gradient, ...diagonal], node.attributes),
  ],
  Pad: (a, step) => {
    const {
      node,
      inputs: [, pads, , axes = ''],
      gradient,
    } = step;
    if ((textOf(node, 'mode') ?? 'constant') !== 'constant') return traced(a, step);
    return [() => a.apply('Pad', gradient, a.apply('Neg', pads), '', axes)];
  },

  Concat: (a, { node, inputs, gradient }) => {
    const axis = intOf(node, 'axis') ?? 0;
    const lengths = a.join(...inputs.map((input) => a.length(input, axis)));
    return a
      .opWithOutputs('Split', [gradient, lengths], inputs.length, { axis })
      .map((part) => () => part);
  },
  Split: (a, { node, gradients }) => [
    () => {
      const parts = node.outputs.map(
        (output, index) => gradients[index] ?? a.zeros(a.shape(output)),
      );
      return a.op('Concat', parts, { axis: intOf(node, 'axis') ?? 0 });
    },
  ],
};
