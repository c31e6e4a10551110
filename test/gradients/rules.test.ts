import { describe, expect, test } from 'vitest';
import { RULES } from '../../src/graph/autodiff';
import { intTensor } from '../../src/graph/builder';
import { checkGradients } from './support';

/** Shapes are written as "2x3 3", with "-" for a scalar. */
function shapesOf(text) {
  return text.split(' ').map((shape) => (shape === '-' ? [] : shape.split('x').map(Number)));
}

/** One node on the operands, followed by constant inputs: int64 vectors, or made by a function. */
function node(op, shapes, attributes = {}, ...settings) {
  const setting = (b, value) => (Array.isArray(value) ? b.ints(value) : value(b));
  const build = (b, ...operands) =>
    b.op(op, [...operands, ...settings.map((value) => setting(b, value))], attributes);
  return [op, shapes, build];
}

const positive = (b, x) => b.op('Add', [x, b.float(2.5)]);
const indices = (values, shape) => (b) => b.constant(intTensor(values, shape));
const omitted = () => '';
const split = (b, x, settings, attributes) => {
  const parts = b.opWithOutputs('Split', [x, ...settings], 3, attributes);
  return b.op('Concat', [parts[2], parts[0]], { axis: 1 });
};

const UNARY =
  'Identity Dropout Neg Abs Exp Sin Cos Erf Relu LeakyRelu Elu Tanh Sigmoid Softplus Gelu Softmax LogSoftmax';
const REDUCTIONS = 'Sum Mean Max Min SumSquare L1 L2 LogSumExp'
  .split(' ')
  .map((kind) => `Reduce${kind}`);
const POOLS = [
  { kernel_shape: [2, 2], strides: [2, 2] },
  { kernel_shape: [3, 3], strides: [2, 2], pads: [1, 1, 1, 1] },
  { kernel_shape: [3, 2], strides: [2, 2], ceil_mode: 1 },
  { kernel_shape: [3, 3], strides: [2, 2], auto_pad: 'SAME_UPPER' },
];

const CASES = [
  ...UNARY.split(' ').map((op) => node(op, '2x3x4')),
  ...['Log', 'Sqrt', 'Reciprocal'].map((op) => [op, '2x3', (b, x) => b.op(op, [positive(b, x)])]),
  ['HardSwish', '2x5', (b, x) => b.op('HardSwish', [b.op('Mul', [x, b.float(2.5)])])],
  node('HardSigmoid', '2x6', { alpha: { float: 0.5 } }),
  node('Gelu', '2x6', { approximate: 'tanh' }),
  node('Cast', '3', { to: 1 }),
  node(
    'Clip',
    '2x6',
    {},
    (b) => b.float(0),
    (b) => b.float(1),
  ),
  ...['Add', 'Sub', 'Mul', 'Max', 'Min', 'Sum', 'Mean'].flatMap((op) =>
    ['2x3 2x3', '2x3x4 4', '2x1x4 3x1', '- 2x3', '1 1x1', '- -'].map((shapes) => node(op, shapes)),
  ),
  ['Mul', '2x3', (b, x) => b.op('Mul', [x, x])],
  node('PRelu', '2x3x4 3x1'),
  ['Div', '2x1x4 3x1', (b, x, y) => b.op('Div', [x, positive(b, y)])],
  ['Pow', '2x3 3', (b, x, y) => b.op('Pow', [positive(b, x), y])],
  ...[(b) => b.float(2), (b) => b.float(3), (b) => b.int(2)].map((power) =>
    node('Pow', '2x3', {}, power),
  ),
  ['Where', '2x3 3', (b, x, y) => b.op('Where', [b.op('Less', [x, b.float(0.01)]), x, y])],

  ...[
    '3x4 4x2',
    '2x3x4 4x5',
    '2x2x3x4 2x2x4x3',
    '2x1x3x4 3x4x2',
    '3x4 2x4x2',
    '4 4x3',
    '2x3x4 4',
    '4 2x4x3',
    '4 4',
  ].map((shapes) => node('MatMul', shapes)),
  ['MatMul', '2x3x4 5x4', (b, x, w) => b.op('MatMul', [x, b.op('Transpose', [w])])],
  node('Gemm', '3x4 4x2'),
  node('Gemm', '3x4 2x4 2', { transB: 1 }),
  node('Gemm', '4x3 4x2 3x1', { transA: 1, alpha: { float: 0.5 }, beta: { float: 2 } }),
  node('Gemm', '4x3 2x4 3x2', { transA: 1, transB: 1 }),

  ...REDUCTIONS.flatMap((op) => [
    node(op, '2x3x4', {}, [1]),
    node(op, '2x3x4', { keepdims: 0 }, [0, -1]),
    node(op, '2x3', { keepdims: 0 }),
  ]),
  node('CumSum', '2x4', { exclusive: 1 }, (b) => b.int(1)),
  node('Softmax', '2x3x4', { axis: 1 }),
  node('LogSoftmax', '2x3x4', { axis: 0 }),
  node('LayerNormalization', '2x3x4 4 4', { epsilon: { float: 0.1 } }),
  node('LayerNormalization', '2x3x4 3x4', { axis: 1 }),
  ...['2x3x2x2', '4x3'].map((shape) => [
    'BatchNormalization',
    `${shape} 3 3 3 3`,
    (b, ...inputs) => b.op('BatchNormalization', inputs.with(4, positive(b, inputs[4]))),
  ]),

  node('Reshape', '2x3x4', {}, [0, -1, 2]),
  node('Flatten', '2x3x4', { axis: 2 }),
  node('Squeeze', '2x1x4', {}, [1]),
  node('Unsqueeze', '2x4', {}, [-1]),
  node('Transpose', '2x3x4', { perm: [1, 2, 0] }),
  node('Transpose', '2x3x4'),
  node('Expand', '3x1', {}, [2, 1, 4]),
  node('Tile', '2x3', {}, [2, 3]),
  node('Trilu', '2x3x3', { upper: 0 }, (b) => b.int(-1)),
  node('Gather', '5x3', {}, indices([1, 4, 1, -1], [2, 2])),
  node('Gather', '2x3x4', { axis: 1 }, (b) => b.int(0)),
  node('Gather', '2x3x4', { axis: -1 }, [3, 3, 0]),
  node('Gather', '5', {}, [2, 2]),
  node('GatherElements', '2x3', { axis: 1 }, indices([2, 2, 0, 1], [2, 2])),
  node('GatherND', '2x3x4', { batch_dims: 1 }, indices([2, 0], [2, 1])),
  node('Slice', '3x5x4', {}, [-3, 1], [1000, 3], [1, -1]),
  node('Slice', '3x5', {}, [-9], [-1], [1], [1]),
  node('Slice', '3x5', {}, [4], [0], [1], [-2]),
  node('Slice', '3x5', {}, [1, 2], [2, 4]),
  node('Pad', '2x4', {}, [1, -1, 0, 2], (b) => b.float(3)),
  node('Pad', '2x4', {}, [1, 2], omitted, [1]),
  ...['reflect', 'edge'].map((mode) => node('Pad', '3x4', { mode }, [1, 2, 0, 1])),
  node('Concat', '2x1 2x3 2x2', { axis: -1 }),
  node('Concat', '2x3', { axis: 0 }),
  ['Split', '2x6', (b, x) => split(b, x, [b.ints([1, 2, 3])], { axis: 1 })],

  ...[
    ['2x2x5x4 3x2x3x2 3', { kernel_shape: [3, 2] }],
    ['2x2x6x5 2x2x3x3', { kernel_shape: [3, 3], strides: [2, 2], pads: [1, 0, 1, 2] }],
    [
      '1x2x7x6 2x2x2x2',
      { kernel_shape: [2, 2], dilations: [2, 3], strides: [3, 1], pads: [1, 1, 0, 0] },
    ],
    ['2x4x3x3 6x2x2x2 6', { kernel_shape: [2, 2], group: 2 }],
    ['2x3x4x4 3x1x3x3', { kernel_shape: [3, 3], group: 3, strides: [2, 2], pads: [1, 1, 1, 1] }],
    ['2x3x2x2 4x3x1x1', { kernel_shape: [1, 1] }],
    ['2x3x4x4 4x3x1x1', { kernel_shape: [1, 1], strides: [2, 2] }],
    ['1x2x4x5 2x2x3x3', { kernel_shape: [3, 3], strides: [2, 2], auto_pad: 'SAME_UPPER' }],
    ['1x2x4x5 2x2x3x2', { kernel_shape: [3, 2], strides: [2, 1], auto_pad: 'SAME_LOWER' }],
    ['2x2x7 3x2x3', { kernel_shape: [3], strides: [2], pads: [1, 1] }],
    ['1x2x3x3x3 2x2x2x2x2', { kernel_shape: [2, 2, 2] }],
  ].map(([shapes, attributes]) => node('Conv', shapes, attributes)),
  node('ConvTranspose', '2x2x3x3 2x3x4x4 3', {
    kernel_shape: [4, 4],
    strides: [2, 2],
    pads: [1, 1, 1, 1],
  }),
  node('ConvTranspose', '1x4x3x2 4x1x3x2', {
    kernel_shape: [3, 2],
    strides: [2, 3],
    pads: [1, 0, 0, 1],
    output_padding: [1, 2],
    dilations: [1, 2],
    group: 2,
  }),
  ...POOLS.flatMap((attributes) =>
    ['MaxPool', 'AveragePool'].map((op) => node(op, '2x2x6x5', attributes)),
  ),
  node('AveragePool', '1x2x5x5', { ...POOLS[1], count_include_pad: 1 }),
  node('GlobalAveragePool', '2x3x2x2'),
  node('GlobalMaxPool', '2x3x2x2'),
];

const OLD_FORMS = [
  node('Softmax', '2x3x4'),
  node('LogSoftmax', '2x3x4', { axis: -1 }),
  node('Squeeze', '2x1x4', { axes: [1] }),
  node('Unsqueeze', '2x4', { axes: [0, 2] }),
  node('ReduceSum', '2x3x4', { axes: [1], keepdims: 0 }),
  node('ReduceMean', '2x3x4', { axes: [-1] }),
  node('Dropout', '2x3', { ratio: { float: 0.5 } }),
  node('Gather', '5x3', {}, [1, 1, 3]),
  ['Split', '2x6', (b, x) => split(b, x, [], { axis: 1, split: [1, 2, 3] })],
  ['Split', '2x6', (b, x) => split(b, x, [], { axis: 1 })],
];

describe('rules agree with finite differences', () => {
  test.each(CASES)('%s of %s (case %#)', async (_, shapes, build) => {
    await checkGradients(shapesOf(shapes), build);
    await checkGradients(shapesOf(shapes), build, { asWeights: true });
  });

  test.each(OLD_FORMS)('%s of %s at opset 11 (case %#)', (_, shapes, build) =>
    checkGradients(shapesOf(shapes), build, { opset: 11 }),
  );

  test('at opset 14, where only some axes are inputs', async () => {
    const build = (b, x) =>
      b.op('ReduceSum', [
        b.op('ReduceMean', [b.op('Softmax', [x], { axis: 1 })], { axes: [0] }),
        b.ints([2]),
      ]);
    await checkGradients([[2, 3, 4]], build, { opset: 14 });
  });

  test('every rule has a case', () => {
    expect([...new Set(CASES.map(([op]) => op))].sort()).toEqual([...RULES.keys()].sort());
  });
});
