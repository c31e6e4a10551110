// Arithmetic and activations.
import { ELEMENT_TYPES } from '../../elementTypes';
import type { Value } from '../../types';
import type { Algebra } from '../algebra';
import { floatOf, intOf, textOf } from '../../attributes';
import type { Rule, Rules, Step } from '../rule';

/** A function of one tensor, by its derivative at input x and output y. */
function slope(derivative: (a: Algebra, x: Value, y: Value, step: Step) => Value): Rule {
  return (a, step) => [
    () => a.mul(step.gradient, derivative(a, step.inputs[0], step.output, step)),
  ];
}

/** An operator whose inputs broadcast, by their gradients in the shape of its output. */
function broadcasting(rule: Rule): Rule {
  return (a, step) =>
    rule(a, step).map((full, index) => {
      const keepsShape = step.inputs.every(
        (input, other) => other === index || a.knownShape(input)?.length === 0,
      );
      return full && (keepsShape ? full : () => a.sumTo(full(), step.inputs[index]));
    });
}

const passOn: Rule = (_, { gradient }) => [() => gradient];

const sum = broadcasting((_, { inputs, gradient }) => inputs.map(() => () => gradient));

/** Inputs that tie share the gradient, as in PyTorch. */
const extreme = broadcasting((a, { inputs, output, gradient }) => {
  const winners = inputs.map((input) => a.indicator('Equal', input, output));
  return winners.map((winner) => () => a.div(a.mul(gradient, winner), a.op('Sum', winners)));
});

function between(a: Algebra, value: Value, low: number, high: number): Value {
  return a.mul(a.indicator('Greater', value, low), a.indicator('Less', value, high));
}

function bell(a: Algebra, x: Value, width: number): Value {
  return a.apply('Exp', a.mul(x, x, -1 / width));
}

function geluSlope(a: Algebra, x: Value): Value {
  const below = a.add(a.mul(a.apply('Erf', a.mul(x, Math.SQRT1_2)), 0.5), 0.5);
  return a.add(below, a.mul(bell(a, x, 2), x, 1 / Math.sqrt(2 * Math.PI)));
}

function tanhGeluSlope(a: Algebra, x: Value): Value {
  const linear = Math.sqrt(2 / Math.PI);
  const cubic = 0.044715 * linear;
  const square = a.mul(x, x);
  const tanh = a.apply('Tanh', a.mul(x, a.add(a.mul(square, cubic), linear)));
  const inner = a.mul(x, a.add(a.mul(square, 3 * cubic), linear));
  return a.mul(a.add(tanh, 1), a.add(a.mul(a.sub(1, tanh), inner), 1), 0.5);
}

export const ELEMENTWISE_RULES: Rules = {
  Identity: passOn,
  Dropout: (a, step) =>
    !step.inputs[2] || a.knownValues(step.inputs[2])?.[0] === 0 ? passOn(a, step) : [],
  Cast: (a, step) => (intOf(step.node, 'to') === ELEMENT_TYPES.float32.code ? passOn(a, step) : []),

  Add: sum,
  Sum: sum,
  Mean: broadcasting((a, { inputs, gradient }) =>
    inputs.map(() => () => a.div(gradient, inputs.length)),
  ),
  Sub: broadcasting((a, { gradient }) => [() => gradient, () => a.apply('Neg', gradient)]),
  Mul: broadcasting((a, { inputs: [left, right], gradient }) => [
    () => a.mul(gradient, right),
    () => a.mul(gradient, left),
  ]),
  Div: broadcasting((a, { inputs: [, divisor], output, gradient }) => [
    () => a.div(gradient, divisor),
    () => a.div(a.mul(gradient, output), a.apply('Neg', divisor)),
  ]),
  Pow: broadcasting((a, { inputs: [base, exponent], output, gradient }) => [
    () => {
      const known = a.knownShape(exponent)?.length === 0 ? a.knownValues(exponent) : undefined;
      if (known)
        return a.mul(
          gradient,
          known[0] === 2 ? base : a.apply('Pow', base, known[0] - 1),
          known[0],
        );
      const power = a.cast(exponent, 'float32');
      return a.mul(gradient, a.apply('Pow', base, a.sub(power, 1)), power);
    },
    // The derivative exists for a positive base only.
    () =>
      a.mul(
        gradient,
        output,
        a.apply('Log', a.apply('Where', a.apply('Greater', base, 0), base, 1)),
      ),
  ]),
  Max: extreme,
  Min: extreme,
  Where: broadcasting((a, { inputs: [condition], gradient }) => [
    undefined,
    () => a.apply('Where', condition, gradient, 0),
    () => a.apply('Where', condition, 0, gradient),
  ]),
  PRelu: broadcasting((a, { inputs: [x, leak], gradient }) => [
    () => a.mul(gradient, a.apply('Where', a.apply('Greater', x, 0), 1, leak)),
    () => a.mul(gradient, a.apply('Min', x, 0)),
  ]),

  Neg: (a, { gradient }) => [() => a.apply('Neg', gradient)],
  Log: (a, { inputs: [x], gradient }) => [() => a.div(gradient, x)],
  Abs: slope((a, x) => a.apply('Sign', x)),
  Exp: slope((_, __, y) => y),
  Sqrt: slope((a, _, y) => a.div(0.5, y)),
  Reciprocal: slope((a, _, y) => a.mul(y, y, -1)),
  Sin: slope((a, x) => a.apply('Cos', x)),
  Cos: slope((a, x) => a.apply('Neg', a.apply('Sin', x))),
  Erf: slope((a, x) => a.mul(bell(a, x, 1), 2 / Math.sqrt(Math.PI))),

  Relu: slope((a, _, y) => a.indicator('Greater', y, 0)),
  Clip: slope((a, x, y) => a.indicator('Equal', x, y)),
  LeakyRelu: slope((a, x, _, { node }) =>
    a.apply('Where', a.apply('Greater', x, 0), 1, floatOf(node, 'alpha') ?? 0.01),
  ),
  Elu: slope((a, x, y, { node }) =>
    a.apply('Where', a.apply('Greater', x, 0), 1, a.add(y, floatOf(node, 'alpha') ?? 1)),
  ),
  Tanh: slope((a, _, y) => a.sub(1, a.mul(y, y))),
  Sigmoid: slope((a, _, y) => a.mul(y, a.sub(1, y))),
  Softplus: slope((a, x) => a.apply('Sigmoid', x)),
  HardSigmoid: slope((a, _, y, { node }) =>
    a.mul(between(a, y, 0, 1), floatOf(node, 'alpha') ?? 0.2),
  ),
  HardSwish: slope((a, x) =>
    a.add(
      a.mul(between(a, x, -3, 3), a.add(a.div(x, 3), 0.5)),
      a.indicator('GreaterOrEqual', x, 3),
    ),
  ),
  Gelu: slope((a, x, _, { node }) =>
    textOf(node, 'approximate') === 'tanh' ? tanhGeluSlope(a, x) : geluSlope(a, x),
  ),
};
