// Each result runs in onnxruntime, and is held against a float model whose weights a plain loop rounded.
import { create, fromBinary } from '@bufbuild/protobuf';
import fc from 'fast-check';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { AttributeProtoSchema, ModelProtoSchema } from 'onnx-buf';
import { describe, expect, test } from 'vitest';
import { carryTensor } from '../../src/checkpoint/copy';
import { sinkOf } from '../../src/checkpoint/layout';
import { floatTensor, GraphBuilder, intTensor } from '../../src/graph/builder';
import { layOutGraph } from '../../src/graph/export';
import { buildNetwork } from '../../src/graph/families';
import { previewQuantization } from '../../src/jobs/quantize/preview';
import { sourceOf } from '../../src/methods/model/layout';
import { feedsOf, open, readCases, run, tensorsOf } from '../families/cases';
import { context, refusal } from '../support/engine';
import { expectValues, noise, QUICK } from '../support/numbers';
import { distance, naiveRounding, onnxFile, quantize, runFile } from '../support/quantize';
import { tensor, writeSafetensors } from '../support/safetensors';
import { listing, scratch } from '../support/scratch';

const protoOf = (path) => fromBinary(ModelProtoSchema, readFileSync(path));
const operatorsOf = (path) => protoOf(path).graph.node.map(({ opType }) => opType);
const opsetOf = (path) => Number(protoOf(path).opsetImport[0].version);
const floats = (shape, seed = 1) =>
  floatTensor(
    noise(
      shape.reduce((a, b) => a * b),
      seed,
    ),
    shape,
  );

function dataFile(shape, change = (value) => value) {
  return writeSafetensors(join(scratch(), 'data.safetensors'), {
    x: tensor(floats(shape, 5).data.map(change), shape),
  });
}

/** Weights [inputs, outputs] for MatMul, or the other way round for Gemm. */
function dense(op, inputs, outputs, values) {
  return onnxFile(
    (b, weight) => {
      const x = b.input('x', 'float32', ['batch', inputs]);
      if (op === 'MatMul') return b.op(op, [x, weight('w', [inputs, outputs], values)]);
      return b.op(op, [x, weight('w', [outputs, inputs], values), weight('bias', [outputs])], {
        transB: 1,
      });
    },
    ['batch', outputs],
  );
}

/** The rows of the identity read a layer's weights out, and survive rounding to 8 bits. */
function identity(size) {
  return floatTensor(
    new Float32Array(size * size).map((_, at) => Number(at % (size + 1) === 0)),
    [size, size],
  );
}

async function expectDense(op, inputs, outputs, parameters, x = identity(inputs)) {
  const values = noise(inputs * outputs, 3);
  const step = { model: dense(op, inputs, outputs, values) };
  const report = await quantize('q.onnx', step, parameters);
  const [{ settings, shape, error }] = report.layers;
  const expected = naiveRounding(values, shape, op === 'MatMul' ? 1 : 0, settings);
  expectValues(
    await runFile(report.output, { x }),
    await runFile(dense(op, inputs, outputs, expected), { x }),
    2e-5,
  );
  expect(error).toBeCloseTo(distance(expected, values), 5);
  expect(report.bytes).toBe(statSync(report.output).size);
  return { report, step };
}

describe.each(['qdq', 'dynamic', 'matmul_nbits', 'float'])('%s', (format) => {
  test('holds any scheme of any matrix, in no more bytes than the preview said', () =>
    fc.assert(
      fc.asyncProperty(
        fc.constantFrom('MatMul', 'Gemm'),
        fc.integer({ min: 2, max: 70 }),
        fc.integer({ min: 1, max: 21 }),
        fc.record({
          bits: fc.integer({ min: 2, max: 8 }),
          granularity: fc.constantFrom('tensor', 'channel', 'group'),
          group_size: fc.constantFrom(5, 16, 32),
          symmetric: fc.boolean(),
        }),
        async (op, inputs, outputs, scheme) => {
          const { report, step } = await expectDense(op, inputs, outputs, { format, ...scheme });
          const preview = await previewQuantization(
            { step: { ...step, method: 'rtn', parameters: { format, ...scheme } } },
            context,
          );
          expect(preview.layers[0].error).toBeCloseTo(report.layers[0].error, 6);
          expect(preview.bytes - report.bytes).toBeGreaterThanOrEqual(0);
          expect(preview.bytes - report.bytes).toBeLessThan(1200);
        },
      ),
      { ...QUICK, numRuns: 25 },
    ));
});

test.each([
  ['MatMul', { format: 'qdq', bits: 4, granularity: 'group', group_size: 64, symmetric: false }],
  ['MatMul', { format: 'matmul_nbits', bits: 4 }],
  ['Gemm', { format: 'dynamic' }],
])('a %s too large for one task is pieced together: %j', async (op, parameters) => {
  const x = floatTensor(
    new Float32Array(3 * 2100).map((_, at) => Number(at % 1400 === 699)),
    [3, 2100],
  );
  await expectDense(op, 2100, 2050, parameters, x);
});

test.each([
  ['Conv', [6, 2, 3, 3], 0, { group: 2 }],
  ['ConvTranspose', [4, 5, 3, 3], 1, {}],
])('%s gets a scale per output channel', async (op, shape, axis, attributes) => {
  const values = noise(
    shape.reduce((a, b) => a * b),
    1,
  );
  const model = (own) =>
    onnxFile(
      (b, weight) =>
        b.op(op, [b.input('x', 'float32', [1, 4, 6, 6]), weight('w', shape, own)], attributes),
      [1, 'c', 'h', 'w'],
    );
  const { output, notes } = await quantize(
    'q.onnx',
    { model: model(values) },
    { bits: 4, granularity: 'group', group_size: 4, format: 'qdq' },
  );
  const x = floats([1, 4, 6, 6]);
  expectValues(
    await runFile(output, { x }),
    await runFile(model(naiveRounding(values, shape, axis, { bits: 4 })), { x }),
    1e-5,
  );
  expect(notes.join()).toMatch(/per channel, since ONNX has groups only for matrices/);
});

describe('shared weights', () => {
  const values = noise(20 * 32, 1);
  const ids = intTensor([3, 0, 19], [1, 3]);
  const model = (own, tied) =>
    onnxFile(
      (b, weight) => {
        const rows = b.op('Gather', [
          weight('table', [20, 32], own),
          b.input('ids', 'int64', [1, 3]),
        ]);
        return tied
          ? b.op('MatMul', [rows, b.op('Transpose', [b.op('Identity', ['table'])])])
          : rows;
      },
      [1, 3, 'width'],
    );

  test.each([
    [true, { format: 'qdq' }, 1e-5],
    [
      true,
      { format: 'matmul_nbits', embedding_bits: 4, granularity: 'group', group_size: 16 },
      1e-5,
    ],
    [true, { format: 'dynamic', symmetric: false }, 0.01],
    [false, { format: 'qdq', granularity: 'tensor', symmetric: false }, 1e-6],
    [
      false,
      { format: 'matmul_nbits', embedding_bits: 4, granularity: 'group', group_size: 16 },
      1e-6,
    ],
    [
      false,
      {
        format: 'matmul_nbits',
        embedding_bits: 3,
        granularity: 'group',
        group_size: 16,
        symmetric: false,
      },
      1e-6,
    ],
  ])('an embedding is stored once (tied: %s, %j)', async (tied, parameters, tolerance) => {
    const { output, layers } = await quantize('q.onnx', { model: model(values, tied) }, parameters);
    const expected = await runFile(
      model(naiveRounding(values, [20, 32], 0, layers[0].settings), tied),
      { ids },
    );
    expect(distance(await runFile(output, { ids }), expected)).toBeLessThan(tolerance);
    expect(
      protoOf(output)
        .graph.initializer.filter(({ rawData }) => rawData.length >= 320)
        .map(({ name }) => name),
    ).toEqual(['table_quantized']);
  });
});

describe('old and nested graphs', () => {
  const values = noise(24, 1);
  const x = floats([2, 3, 4]);
  const model = (opset, ending, own = values) =>
    onnxFile(
      (b, weight) =>
        ending(b, b.op('MatMul', [b.input('x', 'float32', [2, 3, 4]), weight('w', [4, 6], own)])),
      ['a', 'b', 'c'],
      opset,
    );

  async function expectSame(opset, ending, parameters = { bits: 4 }) {
    const report = await quantize('q.onnx', { model: model(opset, ending) }, parameters);
    const expected = await runFile(
      model(opset, ending, naiveRounding(values, [4, 6], 1, parameters)),
      { x },
    );
    // The runtime rounds the input of a 4-bit product to 8 bits.
    expect(distance(await runFile(report.output, { x }), expected)).toBeLessThan(0.01);
    return report;
  }

  test('operators whose form changed are converted', async () => {
    const ending = (b, y) => {
      const clipped = b.op('Clip', [b.op('Softmax', [y], { axis: 1 })], { max: { float: 0.1 } });
      const padded = b.op('Pad', [clipped], { pads: [0, 1, 0, 0, 0, 2], value: { float: 0.5 } });
      const [half] = b.opWithOutputs(
        'Split',
        [b.op('Slice', [padded], { starts: [2], ends: [8], axes: [2] })],
        2,
        { axis: 2 },
      );
      const [top] = b.opWithOutputs('TopK', [half], 2, { k: 2 });
      return b.op('Unsqueeze', [b.op('ReduceMean', [top], { axes: [0], keepdims: 0 })], {
        axes: [0],
      });
    };
    expect(opsetOf((await expectSame(9, ending)).output)).toBe(21);
    expect(opsetOf((await expectSame(9, ending, { bits: 8 })).output)).toBe(13);
  });

  test('an open slice survives conversion', async () => {
    const ends = {
      proto: create(AttributeProtoSchema, { name: 'ends', type: 7, ints: [2n ** 63n - 1n] }),
    };
    await expectSame(9, (b, y) => b.op('Slice', [y], { starts: [1], ends, axes: [2] }));
  });

  test.each([
    [9, (b, y) => b.op('Relu', [y])],
    [13, (b, y) => b.op('Resize', [y, '', b.constant(floatTensor([1, 1, 2]))])],
  ])('a graph of opset %i is calibrated and corrected', async (opset, ending) => {
    const step = { model: model(opset, ending), data: dataFile([8, 3, 4]) };
    const parameters = {
      activation_bits: 8,
      bias_correction: true,
      granularity: 'group',
      group_size: 2,
      test_samples: 0,
    };
    const { output } = await quantize('q.onnx', step, parameters);
    expect(distance(await runFile(output, { x }), await runFile(step.model, { x }))).toBeLessThan(
      0.05,
    );
  });

  test('sizes of -1 stay independent of each other', async () => {
    const path = onnxFile(
      (b, weight) => b.op('MatMul', [b.input('x', 'float32', [-1, -1, 4]), weight('w', [4, 6])]),
      [-1, -1, 6],
    );
    const { dim } = protoOf((await quantize('q.onnx', { model: path })).output).graph.input[0].type
      .value.value.shape;
    expect(new Set(dim.map(({ value }) => value.value)).size).toBe(3);
  });

  test('weights in an unusual product are quantized, and the note says that it stays float', async () => {
    const left = (own) =>
      onnxFile(
        (b, weight) =>
          b.op('MatMul', [weight('w', [8, 3], own), b.input('x', 'float32', [2, 3, 4])]),
        [2, 8, 4],
      );
    const { output, notes } = await quantize(
      'q.onnx',
      { model: left(values) },
      { format: 'dynamic' },
    );
    expectValues(
      await runFile(output, { x }),
      await runFile(left(naiveRounding(values, [8, 3], 0, {})), { x }),
      1e-5,
    );
    expect(notes.join()).toMatch(/float product.*: w\./);
  });

  test('an opset that cannot be converted is kept', async () => {
    const ending = (b, y) => b.op('Upsample', [y, b.constant(floatTensor([1, 1, 2]))]);
    const { output, notes } = await expectSame(9, ending, { bits: 4, symmetric: false });
    expect(opsetOf(output)).toBe(9);
    expect(notes.join()).toMatch(/Upsample cannot be converted/);
    expect(
      await refusal(quantize('q.onnx', { model: model(9, ending) }, { format: 'dynamic' })),
    ).toMatch(/Upsample cannot be converted from opset 9/);
  });

  test("weights that a subgraph reads are quantized, and a subgraph's own are listed", async () => {
    const inner = {
      name: 'inner',
      dataType: 1,
      dims: [4n, 6n],
      rawData: new Uint8Array(noise(24, 9).buffer),
    };
    const branch = (name, weights, initializer) => ({
      proto: create(AttributeProtoSchema, {
        name,
        type: 5,
        g: {
          name,
          initializer,
          node: [{ opType: 'MatMul', input: ['x', weights], output: [name] }],
          output: [{ name, type: { value: { case: 'tensorType', value: { elemType: 1 } } } }],
        },
      }),
    });
    const nested = (own) =>
      onnxFile(
        (b, weight) => {
          b.input('x', 'float32', [2, 3, 4]);
          return b.op('If', [b.input('flag', 'bool', [])], {
            then_branch: branch('then_branch', weight('w', [4, 6], own), []),
            else_branch: branch('else_branch', 'inner', [inner]),
          });
        },
        [2, 3, 6],
      );
    const { output, layers, notes } = await quantize(
      'q.onnx',
      { model: nested(values) },
      { bits: 4 },
    );
    expect(layers.map(({ name }) => name)).toEqual(['w']);
    expect(notes.join()).toMatch(/inside a subgraph.*: inner/);
    for (const flag of [0, 1]) {
      const feeds = { x, flag: { type: 'bool', shape: [], data: Uint8Array.of(flag) } };
      expectValues(
        await runFile(output, feeds),
        await runFile(nested(naiveRounding(values, [4, 6], 1, { bits: 4 })), feeds),
        1e-5,
      );
    }
  });

  test('every output of the graph stays', async () => {
    const { output } = await quantize('q.onnx', {
      model: model(17, (b, y) => (b.output('first', b.op('Relu', [y])), b.op('Neg', [y]))),
    });
    expect(protoOf(output).graph.output.map(({ name }) => name)).toEqual(['first', 'y']);
  });

  test.each(['qdq', 'dynamic', 'matmul_nbits', 'float'])(
    'a float16 graph as %s',
    async (format) => {
      // 1, 0.5, -2, 0.25 and so on.
      const half = (count) =>
        Uint16Array.from(
          { length: count },
          (_, at) => [0x3c00, 0x3800, 0xc000, 0x3400, 0xb800][at % 5],
        );
      const path = onnxFile(
        (b) => {
          b.graph.constants
            .set('w', { type: 'float16', shape: [4, 6], data: half(24) })
            .set('bias', { type: 'float16', shape: [6], data: half(6) });
          const product = b.op('MatMul', [
            b.op('Cast', [b.input('x', 'float32', [2, 3, 4])], { to: 10 }),
            'w',
          ]);
          return b.op('Cast', [b.op('Add', [product, 'bias'])], { to: 1 });
        },
        [2, 3, 6],
      );
      const { output } = await quantize('q.onnx', { model: path }, { format });
      expect(distance(await runFile(output, { x }), await runFile(path, { x }))).toBeLessThan(0.01);
      expect(protoOf(output).graph.initializer.find(({ name }) => name === 'bias').dataType).toBe(
        10,
      );
    },
  );

  test('past the limit of one file, tensors go to a data file', async () => {
    const builder = new GraphBuilder();
    const [weights, offsets] = [noise(400, 1), floats([400], 2)];
    builder.output('y', builder.op('Add', [builder.weight('w', [400]), builder.constant(offsets)]));
    const path = join(scratch(), 'big.onnx');
    const sinks = layOutGraph(
      path,
      builder.graph,
      [{ name: 'w', dtype: 'F32', shape: [400] }],
      new Map(),
      1000,
    );
    await context.pool.run(carryTensor, { source: sourceOf(weights), sink: sinkOf(sinks, 'w') });
    expect(listing(join(path, '..'))).toEqual(['big.onnx', 'big.onnx.data']);
    expectValues(
      await runFile(path, {}),
      weights.map((value, at) => value + offsets.data[at]),
    );
  });
});

describe('convolutions with BatchNorm', () => {
  const x = floats([1, 3, 8, 8]);
  const net = ({ bias = noise(4, 8), first = noise(108, 2) } = {}) =>
    onnxFile(
      (b, weight) => {
        const convolved = b.op('Conv', [
          b.input('x', 'float32', ['batch', 3, 8, 8]),
          weight('a', [4, 3, 3, 3], first),
          weight('a.bias', [4], bias),
        ]);
        const statistics = [
          weight('gamma', [4], [1, -0.5, 2, 0.1]),
          weight('beta', [4]),
          weight('running_mean', [4]),
          weight('variance', [4], [1, 2, 0.5, 3]),
        ];
        const hidden = b.op('Relu', [
          b.op('BatchNormalization', [convolved, ...statistics], { epsilon: { float: 0.1 } }),
        ]);
        return b.op('Flatten', [
          b.op('GlobalAveragePool', [b.op('Conv', [hidden, weight('second', [5, 4, 3, 3])])]),
        ]);
      },
      ['batch', 5],
    );
  const data = dataFile([40, 3, 8, 8]);

  test('folding changes nothing but the graph', async () => {
    const { output } = await quantize('q.onnx', {
      model: net(),
      layers: [{ match: '*', keep: true }],
    });
    expect(operatorsOf(output)).not.toContain('BatchNormalization');
    expectValues(await runFile(output, { x }), await runFile(net(), { x }), 1e-5);
    expect(
      operatorsOf((await quantize('q.onnx', { model: net() }, { fold_batch_norm: false })).output),
    ).toContain('BatchNormalization');
  });

  test.each([
    {},
    { symmetric: false },
    { granularity: 'tensor', symmetric: false },
    { calibration: 'minmax', bits: 7 },
  ])('8-bit activations stay close: %j', async (parameters) => {
    const { output } = await quantize(
      'q.onnx',
      { model: net(), data },
      { activation_bits: 8, ...parameters },
    );
    expect(distance(await runFile(output, { x }), await runFile(net(), { x }))).toBeLessThan(0.04);
    expect(protoOf(output).graph.initializer.filter(({ dataType }) => dataType === 6)).toHaveLength(
      1,
    );
  });

  test('a bias that would overflow int32 is added in float', async () => {
    const model = net({
      bias: [900, 0, 0, 0],
      first: noise(108, 2).map((value, at) => (at < 27 ? value * 1e-7 : value)),
    });
    const { output, notes } = await quantize(
      'q.onnx',
      { model, data },
      { activation_bits: 8, calibration: 'minmax' },
    );
    expect(notes.join()).toMatch(/would overflow.*: a\./);
    expect(distance(await runFile(output, { x }), await runFile(model, { x }))).toBeLessThan(0.01);
  });

  test('a channel of zeros keeps its bias', async () => {
    const model = net({ first: noise(108, 2).fill(0, 0, 27), bias: [0.7, 0, 0, 0] });
    const { output, notes } = await quantize('q.onnx', { model, data }, { activation_bits: 8 });
    expect(notes.join()).not.toMatch(/overflow/);
    expect(distance(await runFile(output, { x }), await runFile(model, { x }))).toBeLessThan(0.04);
  });

  test.each(['Conv', 'MatMul'])('bias correction restores the mean output of %s', async (op) => {
    const shape = op === 'Conv' ? [30, 3, 8, 8] : [30, 12];
    const model = op === 'Conv' ? net() : dense(op, 12, 5, noise(60, 1));
    const shifted = (value) => value + 1;
    const feeds = { x: floatTensor(floats(shape, 5).data.map(shifted), shape) };
    const meansOf = async (path) =>
      (await runFile(path, feeds)).reduce(
        (sums, value, at) => sums.with(at % 5, sums[at % 5] + value / 30),
        [0, 0, 0, 0, 0],
      );
    const meansAfter = async (correct) =>
      meansOf(
        (
          await quantize(
            'q.onnx',
            { model, data: dataFile(shape, shifted) },
            { bits: 3, format: 'float', bias_correction: correct, test_samples: 0 },
          )
        ).output,
      );
    expect(distance(await meansAfter(false), await meansOf(model))).toBeGreaterThan(0.02);
    expect(distance(await meansAfter(true), await meansOf(model))).toBeLessThan(1e-4);
  });
});

test('4-bit activations take 16 values', async () => {
  const x = floats([200, 2], 5);
  const { output } = await quantize(
    'q.onnx',
    { model: dense('MatMul', 2, 2, [1, 0, 0, 1]), data: dataFile([200, 2]) },
    { activation_bits: 4, calibration: 'minmax' },
  );
  const levels = new Set(
    (await runFile(output, { x: { ...x, data: x.data.map((value) => value * 3) } })).map((value) =>
      Math.round(value * 1e4),
    ),
  );
  expect(levels.size).toBe(16);
});

test.each(Object.entries(readCases('cases')))(
  'a built graph is written with its output shape: %s',
  async (_, reference) => {
    const checkpoint = await open(tensorsOf(reference), reference.config);
    const { output } = await quantize('q.onnx', { model: checkpoint.path });
    const { shape, data } = await run(
      buildNetwork(checkpoint).graph,
      checkpoint,
      feedsOf(reference),
    );
    expect(distance(await runFile(output, feedsOf(reference)), data)).toBeLessThan(0.06);
    const declared = protoOf(output).graph.output[0].type.value.value.shape.dim;
    expect([declared.length, Number(declared.at(-1).value.value)]).toEqual([
      shape.length,
      shape.at(-1),
    ]);
  },
);
