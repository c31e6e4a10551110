import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { importOnnx } from '../../src/graph/importOnnx';
import { readFloats } from '../../src/graph/weights';
import { openModel } from '../../src/jobs/models';
import { previewQuantization } from '../../src/jobs/quantize/preview';
import { context, refusal, valuesOf } from '../support/engine';
import { expectValues, total } from '../support/numbers';
import { tensor, writeSafetensors } from '../support/safetensors';
import { scratch } from '../support/scratch';
import {
  DEPTHWISE,
  DEPTHWISE_IMAGES,
  magnitudes,
  nearest,
  normal,
  onnxFile,
  quantize,
  runFile,
} from './tinyNetworks';

function spiq(model, parameters = {}, more = {}) {
  return quantize({ model, method: 'spiq', parameters, ...more });
}

/** BatchNorm, perhaps a ReLU, and a layer with these rows of weights. */
function normThenLinear(gamma, beta, rows, activation = 'Identity') {
  return onnxFile([gamma.length], ({ x, op, weight, norm }) => {
    const weights = weight('w', rows, [rows.length / gamma.length, gamma.length]);
    return op('Gemm', [op(activation, [norm(x, 'bn', gamma, beta)]), weights], { transB: 1 });
  });
}

/** The step of each channel of the input of the layer "w". */
async function scalesIn({ output }) {
  const factors = (await openModel(output)).byName.get('w_input_factors');
  return readFloats(factors).map((factor) => 1 / factor);
}

/** A grouped layer whose kernel covers its whole input, in integers. */
function naive(input, weights, { scales, codes: [low, high], outputs, groups = 1, bits = 8 }) {
  const [width, top] = [weights.length / outputs, 2 ** (bits - 1) - 1];
  const scaleAt = (at) => scales[Math.floor((at * scales.length) / input.length)];
  const codes = [...input].map((value, at) =>
    Math.min(high, Math.max(low, nearest(value / scaleAt(at)))),
  );
  return Array.from({ length: outputs }, (_, output) => {
    const first = Math.floor(output / (outputs / groups)) * width;
    const row = [...weights.slice(output * width, (output + 1) * width)].map(
      (weight, at) => weight * scaleAt(first + at),
    );
    const step = Math.max(...row.map(Math.abs)) / top;
    return step * total(row.map((weight, at) => nearest(weight / step) * codes[first + at]));
  });
}

describe('worked examples', () => {
  const model = normThenLinear([1, -0.1], [3, 0.3], [0.1, 1]);
  // BatchNorm turns this into [3.2, 0.32].
  const answer = async ({ output }) => (await runFile(output, [0.2, -0.2], [1, 2]))[0];
  const parameters = { activation_bits: 4, signed: true };

  test('scales follow from beta and the size of gamma', async () => {
    const report = await spiq(model, parameters);
    expectValues(await scalesIn(report), [1, 0.1], 1e-6);
    expect(await answer(report)).toBeCloseTo(0.6, 5);
    expect(await answer({ output: model })).toBeCloseTo(0.64, 5);
    expect(await answer(await spiq(model, { ...parameters, scales: 'static' }))).toBeCloseTo(
      0.3071,
      4,
    );
  });

  test('without rounding, moving the scales changes nothing', async () => {
    const report = await spiq(model, parameters);
    const [step] = readFloats((await openModel(report.output)).byName.get('w_scale'));
    const graph = importOnnx(await openModel(report.output));
    const [codes, scales] = [graph.constants.get('w_quantized').data, await scalesIn(report)];
    const products = [3.2, 0.32].map((value, at) => (value / scales[at]) * step * codes[at]);
    expect(total(products)).toBeCloseTo(0.64, 5);
  });

  test('narrow weights can lose a narrow channel, which gets a warning', async () => {
    const lossy = normThenLinear([127 / 8, 6.35 / 8], [0, 0], [1, 1]);
    const [perChannel, shared] = [
      await spiq(lossy, { bits: 4 }),
      await spiq(lossy, { bits: 4, scales: 'static' }),
    ];
    const input = [0, 5 / (6.35 / 8)];
    expectValues(await scalesIn(perChannel), [1, 0.05], 1e-6);
    expectValues(await runFile(perChannel.output, input, [1, 2]), [0]);
    expectValues(await runFile(shared.output, input, [1, 2]), [5], 1e-5);
    expect(perChannel.warnings.join()).toMatch(/4 bits or fewer.*: w\./);
    expect(shared.warnings).toEqual([]);
  });

  test.each([
    ['make up for', true],
    ['ignore', false],
  ])('it beats one static scale where weights %s uneven channels', async (_, compensates) => {
    const decibels = { static: 0, dynamic: 0, channel: 0 };
    const draws = 3;
    for (let seed = 0; seed < draws; seed++) {
      const sigma = magnitudes(64, seed, 5);
      const rows = normal(32 * 64, seed + 10).map(
        (w, at) => w / (compensates ? sigma[at % 64] : 1),
      );
      const layer = normThenLinear(sigma, new Float32Array(64), rows, 'Relu');
      const run = (path) => runFile(path, normal(100 * 64, seed + 20), [100, 64]);
      const exact = await run(layer);
      for (const scales of Object.keys(decibels)) {
        const found = await run((await spiq(layer, { ...parameters, scales })).output);
        const error = total(found.map((value, at) => (value - exact[at]) ** 2));
        decibels[scales] += (10 * Math.log10(total(exact.map((y) => y * y)) / error)) / draws;
      }
    }
    expect(decibels.channel).toBeGreaterThan(decibels.static + 4);
    expect(decibels.dynamic).toBeGreaterThan(decibels.static);
    expect(decibels.channel).toBeCloseTo(16, -0.5);
  });
});

describe('ranges between BatchNorm and a layer', () => {
  const [gamma, beta] = [
    [1, -0.5],
    [-2, 1],
  ];

  /** With a lambda of 4, `bn` spans -6 to 2 and -1 to 3. */
  async function rangesAfter(between, shape = [1, 2, 1, 1], parameters = {}) {
    const model = onnxFile([2, 2, 2], (tools) => {
      const { x, op, weight, norm } = tools;
      const input = between({ ...tools, bn: norm(x, 'bn', gamma, beta) });
      const weights = weight('w', normal(shape[0] * shape[1], 1), shape);
      return op(shape.length === 4 ? 'Conv' : 'MatMul', [input, weights]);
    });
    const report = await spiq(model, { lambda: 4, signed: true, ...parameters });
    if (report.warnings.length > 0) return report.warnings.join();
    return (await scalesIn(report)).map((scale) => scale * 127);
  }

  const silu = (x) => x / (1 + Math.exp(-x));
  const hard = { alpha: { float: 1 / 6 } };
  test.each([
    ['nothing', ({ bn }) => bn, [6, 3]],
    ['Relu', ({ op, bn }) => op('Relu', [bn]), [2, 3]],
    ['Clip', ({ op, bn, builder: b }) => op('Clip', [bn, b.float(-4), b.float(2.5)]), [4, 2.5]],
    ['SiLU', ({ op, bn }) => op('Mul', [op('Sigmoid', [bn]), bn]), [silu(2), silu(3)]],
    ['HardSwish', ({ op, bn }) => op('HardSwish', [bn]), [5 / 3, 3]],
    ['its parts', ({ op, bn }) => op('Mul', [bn, op('HardSigmoid', [bn], hard)]), [5 / 3, 3]],
    ['a gate', ({ op, bn, x }) => op('Mul', [bn, op('Sigmoid', [x])]), [6, 3]],
    ['pooling', ({ op, bn }) => op('MaxPool', [bn], { kernel_shape: [2, 2] }), [6, 3]],
    ['Pad', ({ op, bn, builder: b }) => op('Pad', [bn, b.ints([0, 0, 1, 1, 0, 0, 1, 1])]), [6, 3]],
  ])('through %s', async (_, between, expected) => {
    expectValues(await rangesAfter(between), expected, 1e-5);
  });

  test('the dip of SiLU counts where the interval is negative', async () => {
    const between = ({ op, bn }) => op('Mul', [bn, op('Sigmoid', [bn])]);
    expect((await rangesAfter(between, undefined, { lambda: 1 }))[0]).toBeCloseTo(0.27846, 4);
  });

  test('a dead channel keeps a millionth of the widest range', async () => {
    const found = await rangesAfter(({ op, bn }) => op('Relu', [bn]), undefined, { lambda: 1 });
    expect(found[0] / found[1] / 1e-6).toBeCloseTo(1, 4);
  });

  test('Concat joins the channels, and Flatten repeats them', async () => {
    const joined = ({ op, bn }) => op('Concat', [bn, op('Relu', [bn])], { axis: 1 });
    expectValues(await rangesAfter(joined, [1, 4, 1, 1]), [6, 3, 2, 3], 1e-5);
    const reshaped = ({ op, bn, builder }) => op('Reshape', [bn, builder.ints([0, -1])]);
    expectValues(await rangesAfter(reshaped, [8, 3]), [6, 6, 6, 6, 3, 3, 3, 3], 1e-5);
    const averaged = ({ op, bn, builder }) =>
      op('ReduceMean', [bn, builder.ints([2, 3])], { keepdims: 0 });
    expectValues(await rangesAfter(averaged, [2, 3]), [6, 3], 1e-5);
  });

  test('Add sums the moments, which for a ReLU have a closed form', async () => {
    // The normal density and distribution function at -2 and 2, from tables.
    const [density, below] = [0.053990967, [0.022750132, 0.977249868]];
    const expected = beta.map((mu, at) => {
      const sigma = Math.abs(gamma[at]);
      const mean = mu * below[at] + sigma * density;
      const square = (mu ** 2 + sigma ** 2) * below[at] + mu * sigma * density;
      return Math.abs(mu + mean) + 4 * Math.sqrt(sigma ** 2 + square - mean ** 2);
    });
    const found = await rangesAfter(({ op, bn }) => op('Add', [bn, op('Relu', [bn])]));
    expectValues(found, expected, 2e-4);
  });

  test("the model's input takes a given range", async () => {
    const found = await rangesAfter(
      ({ op, x, bn }) => op('Concat', [x, bn], { axis: 1 }),
      [1, 4, 1, 1],
      { input_range: '-2,1' },
    );
    expectValues(found, [2, 2, 6, 3], 1e-5);
  });

  test.each([
    ['an unknown operator', ({ op, bn }) => op('Exp', [bn]), undefined],
    ['an input of unknown range', ({ op, x, bn }) => op('Add', [x, bn]), undefined],
    ['a product along another axis', ({ bn }) => bn, [2, 3]],
  ])('%s leaves the input in float, and says so', async (_, between, shape) => {
    expect(await rangesAfter(between, shape)).toMatch(/1 layer stays in float.*: w\./);
  });
});

describe('the exported graph', () => {
  const [gamma, beta, input] = [
    magnitudes(4, 1, 5),
    normal(4, 2).map((b) => b / 20),
    normal(16, 3),
  ];
  const hidden = input.map((x, at) => Math.max(0, gamma[at >> 2] * x + beta[at >> 2]));

  test.each([
    { groups: 1, bits: 8, activation_bits: 8 },
    { groups: 2, bits: 5, activation_bits: 4 },
    { groups: 4, bits: 8, activation_bits: 3 },
  ])('convolves in integers, and spares a skip connection: %o', async ({ groups, ...widths }) => {
    const [kernels, after] = [normal((8 * 16) / groups, 4), normal(8, 5)];
    const model = onnxFile([4, 2, 2], ({ x, op, weight, norm }) => {
      const map = op('Relu', [norm(x, 'bn', gamma, beta)]);
      const convolved = op('Conv', [map, weight('w', kernels, [8, 4 / groups, 2, 2])], {
        group: groups,
      });
      const parts = [norm(convolved, 'after', after, new Float32Array(8)), map];
      return op(
        'Concat',
        parts.map((part) => op('Flatten', [part])),
        { axis: 1 },
      );
    });
    const [lambda, top] = [widths.activation_bits, 2 ** widths.activation_bits - 1];
    const expected = naive(
      hidden,
      kernels.map((w, at) => w * after[Math.floor((at * 8) / kernels.length)]),
      {
        scales: gamma.map((g, at) => (beta[at] + lambda * g) / top),
        codes: [0, top],
        outputs: 8,
        groups,
        bits: widths.bits,
      },
    );
    const { output } = await spiq(model, widths);
    expectValues(await runFile(output, input, [1, 4, 2, 2]), [...expected, ...hidden], 1e-5);
  });

  test('dynamic scales follow each example, without BatchNorm or data', async () => {
    const rows = normal(12, 6);
    const model = onnxFile([4], ({ x, op, weight }) =>
      op('Gemm', [x, weight('w', rows, [3, 4])], { transB: 1 }),
    );
    const examples = [normal(4, 7), normal(4, 8).map((x) => 50 * x)];
    const expected = examples.flatMap((x) =>
      naive(x, rows, { scales: [Math.max(...x.map(Math.abs)) / 7], codes: [-7, 7], outputs: 3 }),
    );
    const { output } = await spiq(model, { scales: 'dynamic', activation_bits: 4 });
    const found = await runFile(output, [...examples[0], ...examples[1], 0, 0, 0, 0], [3, 4]);
    expectValues(found, [...expected, 0, 0, 0], 1e-4);
  });

  test('shared weights take the wider range of each channel', async () => {
    const rows = [1, 2, 3, -5];
    const model = onnxFile([2], ({ x, op, weight, norm }) => {
      const apply = (name, sizes) =>
        op('Gemm', [norm(x, name, sizes, [0, 0]), weight('w', rows, [2, 2])], { transB: 1 });
      return op('Concat', [apply('a', [1, 0.1]), apply('b', [0.5, 0.3])], { axis: 1 });
    });
    const how = { scales: [8 / 127, 2.4 / 127], codes: [-127, 127], outputs: 2 };
    const expected = [...naive([1, 0.2], rows, how), ...naive([0.5, 0.6], rows, how)];
    expectValues(await runFile((await spiq(model)).output, [1, 2], [1, 2]), expected, 1e-5);
  });

  test('weights that something else reads stay as they are, under one scale', async () => {
    const model = onnxFile([2], ({ x, op, weight, norm }) => {
      const weights = weight('w', [1, 1], [1, 2]);
      const product = op('Gemm', [norm(x, 'bn', [127 / 8, 1], [0, 0]), weights], { transB: 1 });
      return op('Add', [product, op('ReduceSum', [weights])]);
    });
    const { output, notes } = await spiq(model);
    expect(notes.join()).toMatch(/One scale for the whole input.*: w\./);
    expectValues(await runFile(output, [0, 3.2], [1, 2]), [5], 1e-5);
  });

  test('the depthwise sample needs no data, and beats one scale at 4 bits', async () => {
    const run = (scales) =>
      spiq(
        DEPTHWISE,
        { scales, activation_bits: 4, test_samples: 200 },
        { test_data: DEPTHWISE_IMAGES },
      );
    const [perChannel, shared] = [await run('channel'), await run('static')];
    expect(perChannel.warnings).toEqual([]);
    expect(perChannel.accuracy.tasks[0].klDivergence).toBeLessThan(
      shared.accuracy.tasks[0].klDivergence,
    );
    expect(perChannel.charts[0].labels).toHaveLength(perChannel.layers.length);
    // Pixels span -1 to 1, which is 7 steps to each side.
    const { byName } = await openCheckpoint(perChannel.output);
    expect(valuesOf(byName.get('stem.conv.weight_input_factors'))[0]).toBeCloseTo(7, 5);
    for (const { charts } of perChannel.layers.slice(1))
      expect(charts[0].series[0].points.length).toBeLessThanOrEqual(64);
  });
});

describe('without BatchNorm', () => {
  const rows = normal(6, 1);
  const model = onnxFile([3], ({ x, op, weight }) =>
    op('Gemm', [x, weight('w', rows, [2, 3])], { transB: 1 }),
  );
  const dataOf = (values) =>
    writeSafetensors(join(scratch(), 'data.safetensors'), { x: tensor(values, [2, 3]) });

  test('it is refused by name, though a plan in the editor only warns', async () => {
    expect(await refusal(spiq(model))).toMatch(/Method "spiq".*no BatchNorm.*--data/s);
    const { warnings } = await previewQuantization({ step: { model, method: 'spiq' } }, context);
    expect(warnings.join()).toMatch(/no BatchNorm/);
    const data = dataOf([1, 2, 3, 4, 5, 6]);
    expect(await refusal(spiq(model, { ranges: 'batch_norm' }, { data }))).toMatch(/no BatchNorm/);
  });

  test('examples give the ranges, and an idle channel gets a typical one', async () => {
    const data = dataOf([1, 0.05, 0, -4, 0.01, 0]);
    const report = await spiq(model, { test_samples: 0 }, { data });
    const how = { scales: [4 / 127, 0.05 / 127, 4 / 127], codes: [-127, 127], outputs: 2 };
    const input = [0.7, 0.02, 1];
    expectValues(await runFile(report.output, input, [1, 3]), naive(input, rows, how), 1e-5);
    expect(report.notes.join()).toMatch(/Weightsmith's extension/);
  });
});

test.each([
  [{ format: 'dynamic' }, /"format".*cannot hold the input scales/s],
  [{ format: 'float' }, /holds weights alone/],
  [{ input_range: '1,-1' }, /"input_range"/],
  [{ input_range: ',1' }, /"input_range"/],
  [{ lambda: 0 }, /"lambda"/],
  [{ ranges: 'examples' }, /Method "spiq".*needs examples/s],
])('%o is refused', async (parameters, message) => {
  expect(await refusal(spiq(DEPTHWISE, parameters))).toMatch(message);
});

test('a BatchNorm that holds NaN is refused', async () => {
  const model = normThenLinear([1, 1], [NaN, 0], [1, 1]);
  expect(await refusal(spiq(model))).toMatch(/input of w has a range that is NaN/);
});
