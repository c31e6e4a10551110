import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { turned } from '../../src/checkpoint/quantized/views';
import { readSample, sampledSource } from '../../src/checkpoint/sample';
import { floatsOf, readFloats } from '../../src/graph/weights';
import { expectValues, integers, noise, QUICK } from '../support/numbers';
import { modelFolder, tensor } from '../support/safetensors';
import { expectedOf, file, floatsIn } from './files';

describe.each(['standard.onnx', 'microsoft.onnx', 'layouts.safetensors'])('%s', (name) => {
  const expected = expectedOf(name.split('.')[0]);
  // Runtimes round a product with a float16 scale to float16.
  const tolerance = (weight) => (weight === 'half' ? 0.02 : 1e-5);

  test('its view holds the weights and nothing else', async () => {
    const floats = await floatsIn(file(name));
    expect(floats.warnings).toEqual([]);
    expect([...floats.byName.keys()].sort()).toEqual(Object.keys(expected).sort());
  });

  test.each(Object.keys(expected))('%s has the values of its runtime', async (weight) => {
    const view = (await floatsIn(file(name))).byName.get(weight);
    expect([view.dtype, view.shape]).toEqual(['F32', expected[weight].shape]);
    expectValues(readFloats(view), expected[weight].values, tolerance(weight));
  });

  test('any span can be read alone, by a thread too', async () => {
    const { tensors } = await floatsIn(file(name));
    const spans = fc.property(fc.constantFrom(...tensors), fc.nat(), fc.nat(), (view, a, b) => {
      const start = a % view.count;
      const count = 1 + (b % (view.count - start));
      expectValues(
        readSample(structuredClone(view.source()), [{ start, count }]),
        expected[view.name].values.subarray(start, start + count),
        tolerance(view.name),
      );
    });
    fc.assert(spans, { ...QUICK, numRuns: 400 });
  });
});

test.each([
  ['standard.onnx', 'per_tensor_quantized', 'per_tensor', [5, 7], 8, 'tensor'],
  ['standard.onnx', 'conv_quantized', 'conv', [4, 3, 3, 3], 8, 'channel'],
  ['standard.onnx', 'blocked_rows_quantized', 'blocked_rows', [11, 5], 4, 'group', 4],
  ['microsoft.onnx', 'packed2_quantized', 'packed2', [40, 5], 2, 'group', 16],
  ['layouts.safetensors', 'packed5.weight_packed', 'packed5.weight', [12, 24], 5, 'channel'],
  ['layouts.safetensors', 'naive4.weight', 'naive4.weight', [12, 24], 4, 'group', 8],
])('%s describes %s', async (path, codes, name, shape, bits, granularity, groupSize?) => {
  const { quantized } = (await openCheckpoint(file(path))).byName.get(codes);
  expect(quantized).toEqual({ name, shape, bits, granularity, groupSize });
});

/** Four bits in groups of 32, with the weights worked out one by one. */
async function large(rows, columns) {
  const codes = integers(rows * columns, 1, 7);
  const scales = noise((rows * columns) / 32, 2);
  const words = new Int32Array(codes.length / 8);
  codes.forEach((code, index) => (words[index >> 3] |= (code + 8) << (4 * (index & 7))));
  const folder = modelFolder(
    'large',
    {
      'w.weight_packed': tensor(words, [rows, columns / 8], 'I32'),
      'w.weight_scale': tensor(scales, [rows, columns / 32]),
      'w.weight_shape': tensor([rows, columns], [2], 'I64'),
    },
    {
      'config.json': {
        quantization_config: {
          quant_method: 'compressed-tensors',
          config_groups: { all: { targets: ['Linear'], weights: { num_bits: 4, group_size: 32 } } },
        },
      },
    },
  );
  const [view] = (await floatsIn(folder)).tensors;
  return { view, weights: codes.map((code, index) => code * scales[index >> 5]) };
}

test.each([
  [700, 1696],
  [3, 200_000],
  [70_001, 32],
])('%i by %i weights stream across chunks and bands, either way round', async (rows, columns) => {
  const { view, weights } = await large(rows, columns);
  expectValues(readFloats(view), weights);
  expectValues(
    readFloats(turned(view)),
    weights.map((_, index) => weights[(index % rows) * columns + Math.floor(index / rows)]),
  );
});

test('a sample of a view is not decoded twice', async () => {
  const { view, weights } = await large(4, 64);
  const sample = sampledSource(view.source(), [{ start: 70, count: 9 }]);
  expectValues(floatsOf(sample), weights.subarray(70, 79));
});
