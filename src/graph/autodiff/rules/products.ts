// Matrix products.
import { floatOf, intOf } from '../../attributes';
import type { Rule, Rules } from '../rule';

/** A layer: every row of the input, whatever its rank, meets the same matrix. */
const timesMatrix: Rule = (a, { inputs: [x, matrix], gradient }) => {
  const rows = a.reshape(gradient, -1, a.length(matrix, 1));
  return [
    () => a.reshapeLike(a.gemm(rows, matrix, false, true), x),
    () => a.gemm(a.reshape(x, -1, a.length(matrix, 0)), rows, true, false),
  ];
};

/** Stacks that broadcast. A vector counts as one row on the left, and as one column on the right. */
const timesStack: Rule = (a, { inputs: [x, y], gradient }) => {
  const inner = a.length(x, -1);
  const left = a.reshape(x, a.shape(x, 0, -2), -1, inner);
  const right = a.reshape(y, a.shape(y, 0, -2), inner, -1);
  const stackRank = a.sub(a.apply('Max', a.rank(left), a.rank(right)), a.ints([2]));
  const stack = a.apply('Slice', a.shape(gradient), a.ints([0]), stackRank);
  const full = a.reshape(gradient, stack, a.length(left, -2), a.length(right, -1));
  return [
    () => a.reshapeLike(a.sumTo(a.matMul(full, right, false, true), left), x),
    () => a.reshapeLike(a.sumTo(a.matMul(left, full, true, false), right), y),
  ];
};

export const PRODUCT_RULES: Rules = {
  MatMul: (a, step) =>
    (a.knownShape(step.inputs[1])?.length === 2 ? timesMatrix : timesStack)(a, step),

  Gemm: (a, { node, inputs: [left, right, bias], gradient }) => {
    const [turnLeft, turnRight] = [intOf(node, 'transA') === 1, intOf(node, 'transB') === 1];
    const scaled = a.mul(gradient, floatOf(node, 'alpha') ?? 1);
    return [
      () =>
        turnLeft
          ? a.gemm(right, scaled, turnRight, true)
          : a.gemm(scaled, right, false, !turnRight),
      () =>
        turnRight ? a.gemm(scaled, left, true, turnLeft) : a.gemm(left, scaled, !turnLeft, false),
      () => a.mul(a.sumTo(gradient, bias), floatOf(node, 'beta') ?? 1),
    ];
  },
};
