// Convolution and pooling, over any number of spatial axes.
import { elementCount } from '../../../compute/dtypes';
import { intOf, intsOf, textOf } from '../../attributes';
import type { Node, Value } from '../../types';
import type { Algebra } from '../algebra';
import type { Rule, Rules } from '../rule';

interface Window {
  kernel: number[];
  strides: number[];
  dilations: number[];
  /** Before each spatial axis, then after each. */
  pads: number[];
  autoPad: string;
}

function windowOf(node: Node, kernel: number[]): Window {
  return {
    kernel,
    strides: intsOf(node, 'strides') ?? kernel.map(() => 1),
    dilations: intsOf(node, 'dilations') ?? kernel.map(() => 1),
    pads: intsOf(node, 'pads') ?? [...kernel, ...kernel].map(() => 0),
    autoPad: textOf(node, 'auto_pad') ?? 'NOTSET',
  };
}

/** How far the windows that made `y` reach before and after `x`. Negative where they stop short. */
function overhang(a: Algebra, window: Window, x: Value, y: Value): Value {
  const { kernel, strides, dilations, pads, autoPad } = window;
  const lastWindow = kernel.map((size, axis) => (size - 1) * dilations[axis] + 1 - strides[axis]);
  const covered = a.add(a.mul(a.shape(y, 2), a.ints(strides)), a.ints(lastWindow));
  const total = a.sub(covered, a.shape(x, 2));
  const rounding = a.int(autoPad === 'SAME_LOWER' ? 1 : 0);
  const before = autoPad.startsWith('SAME')
    ? a.div(a.add(a.apply('Max', total, a.int(0)), rounding), a.int(2))
    : a.ints(pads.slice(0, kernel.length));
  return a.join(0, 0, before, 0, 0, a.sub(total, before));
}

/** Hands each output's gradient back to the elements of `x` under its window. */
function spread(
  a: Algebra,
  window: Window,
  x: Value,
  gradient: Value,
  filters: Value,
  group = 1,
): Value {
  const { strides, dilations } = window;
  const covered = a.op('ConvTranspose', [gradient, filters], { strides, dilations, group });
  return a.apply('Pad', covered, a.apply('Neg', overhang(a, window, x, gradient)));
}

/** Every channel of every example as an image of its own. */
function planes(a: Algebra, value: Value): Value {
  return a.reshape(value, -1, 1, a.shape(value, 2));
}

/**
 * The same for a stride of 1, as a convolution with the filters turned round, for which the runtime
 * has faster kernels. Undefined where the window or the groups do not allow that.
 */
function spreadByConvolving(
  a: Algebra,
  window: Window,
  gradient: Value,
  filters: Value,
  group: number,
): Value | undefined {
  const { kernel, strides, dilations, autoPad } = window;
  const shape = a.knownShape(filters);
  const pads = window.pads.map(
    (pad, at) => (kernel[at % kernel.length] - 1) * dilations[at % kernel.length] - pad,
  );
  if (!shape || elementCount(strides) > 1 || autoPad !== 'NOTSET' || Math.min(...pads) < 0)
    return undefined;
  const [outputs, inputs, taps] = [shape[0] / group, shape[1], elementCount(kernel)];
  const swapped = a.transpose(a.reshape(filters, group, outputs, inputs, taps), [0, 2, 1, 3]);
  const reversed = a.apply(
    'Slice',
    swapped,
    ...[-1, -taps - 1, 3, -1].map((each) => a.ints([each])),
  );
  const turned = a.reshape(taps > 1 ? reversed : swapped, group * inputs, outputs, ...kernel);
  return a.op('Conv', [gradient, turned], { dilations, pads, group });
}

function convolve(a: Algebra, window: Window, x: Value, y: Value, filters: Value): Value {
  const { strides, dilations } = window;
  return a.op('Conv', [a.apply('Pad', x, overhang(a, window, x, y)), filters], {
    strides,
    dilations,
  });
}

/** What each tap of the kernel saw at each place, found by convolving with one-hot filters. */
function patches(a: Algebra, window: Window, x: Value, y: Value): Value {
  const { kernel, strides, pads } = window;
  const taps = elementCount(kernel);
  if (taps === 1 && elementCount(strides) === 1 && pads.every((pad) => pad === 0)) return x;
  const oneHot = a.reshape(a.apply('EyeLike', a.zeros(a.ints([taps, taps]))), taps, 1, ...kernel);
  return window.autoPad === 'NOTSET'
    ? a.op('Conv', [planes(a, x), oneHot], { strides, pads, dilations: window.dilations })
    : convolve(a, window, planes(a, x), y, oneHot);
}

const conv: Rule = (a, { node, inputs: [x, filters], gradient }) => {
  const kernel = intsOf(node, 'kernel_shape') ?? a.knownShape(filters)?.slice(2);
  if (!kernel) return [];
  const window = windowOf(node, kernel);
  const group = intOf(node, 'group') ?? 1;
  const flat = a.reshape(gradient, 0, 0, -1);
  /** As [group, rows, examples * places], so that one product sums over both. */
  const byGroup = (value: Value): Value => {
    const apart = a.reshape(value, a.length(x, 0), group, -1, a.length(flat, 2));
    return a.reshape(a.transpose(apart, [1, 2, 0, 3]), 0, 0, -1);
  };
  return [
    () =>
      spreadByConvolving(a, window, gradient, filters, group) ??
      spread(a, window, x, gradient, filters, group),
    () =>
      a.reshapeLike(
        a.matMul(byGroup(gradient), byGroup(patches(a, window, x, gradient)), false, true),
        filters,
      ),
    () => a.op('ReduceSum', [flat, a.ints([0, 2])], { keepdims: 0 }),
  ];
};

/** It is the adjoint of a convolution of its output, with the same filters and window. */
const convTranspose: Rule = (a, step) => {
  const { node, inputs, gradient } = step;
  const [x, filters] = inputs;
  const attributes = { ...node.attributes };
  delete attributes.output_padding;
  const strides = intsOf(node, 'strides');
  const overshoots = intsOf(node, 'output_padding')?.some((pad, at) => pad >= (strides?.[at] ?? 1));
  const isPadded = (textOf(node, 'auto_pad') ?? 'NOTSET') !== 'NOTSET';
  if (overshoots || isPadded || 'output_shape' in attributes) return [];
  const [, byFilters] = conv(a, { ...step, inputs: [gradient, filters], gradient: x });
  return [
    () => a.op('Conv', [gradient, filters], attributes),
    byFilters,
    () => a.op('ReduceSum', [a.reshape(gradient, 0, 0, -1), a.ints([0, 2])], { keepdims: 0 }),
  ];
};

const averagePool: Rule = (a, { node, inputs: [x], gradient }) => [
  () => {
    const window = windowOf(node, intsOf(node, 'kernel_shape') ?? []);
    const ones = (sizes: Value): Value => a.apply('Expand', 1, a.join(1, 1, sizes));
    const [image, filter] = [ones(a.shape(x, 2)), ones(a.ints(window.kernel))];
    // Pooling ones gives each window's divisor, however the node counts its padding.
    const share = a.div(
      a.op('AveragePool', [image], node.attributes),
      convolve(a, window, image, gradient, filter),
    );
    return a.reshapeLike(spread(a, window, x, planes(a, a.mul(gradient, share)), filter), x);
  },
];

const maxPool: Rule = (a, { node, inputs: [x], gradient }) => [
  () => {
    const [, winners] = a.opWithOutputs('MaxPool', [x], 2, {
      ...node.attributes,
      storage_order: 0,
    });
    return a.scatter(gradient, winners, x);
  },
];

export const WINDOW_RULES: Rules = {
  Conv: conv,
  ConvTranspose: convTranspose,
  AveragePool: averagePool,
  MaxPool: maxPool,
};
