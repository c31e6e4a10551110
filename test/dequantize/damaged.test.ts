// A layout that does not add up keeps its stored codes, and says why.
import { expect, test } from 'vitest';
import { numericTensor, openCheckpoint } from '../../src/checkpoint/open';
import { floatView } from '../../src/checkpoint/quantized';
import { readFloats } from '../../src/graph/weights';
import { refusal } from '../support/engine';
import { modelFolder, tensor } from '../support/safetensors';
import { editedLayouts, editedOnnx, floatsIn } from './files';

async function expectStored(path, codes, reason) {
  const model = await openCheckpoint(path);
  expect(model.warnings).toEqual([expect.stringMatching(reason)]);
  expect(model.warnings[0]).toMatch(/^Shown as stored, not dequantized/);
  expect(model.warnings[0]).toContain(codes);
  expect(numericTensor(model, codes).source().coding).toBeUndefined();
  expect(floatView(model).quantization).toBeDefined();
}

const feed = (input, name) => (node) => (node.input[input] = name);
const set = (name, value) => (node) =>
  (node.attribute.find((attribute) => attribute.name === name).i = BigInt(value));

test.each([
  ['standard', 'conv', feed(1, 'default_axis_scale'), /"default_axis_scale" \(7\) does not fit/],
  ['standard', 'conv', feed(1, ''), /scale is missing/],
  ['standard', 'conv', feed(1, 'elsewhere'), /does not store "elsewhere"/],
  ['standard', 'conv', feed(1, 'per_tensor_zero_point'), /scale .* is U8/],
  ['standard', 'conv', set('axis', 4), /no axis 4/],
  ['standard', 'default_axis', feed(2, 'half_zero_point'), /does not fit/],
  ['standard', 'blocked_rows', set('block_size', 2), /does not fit/],
  ['standard', 'blocked_rows', set('block_size', -4), /block size is -4/],
  ['standard', 'cast_columns', feed(1, 'bias_scale'), /does not fit/],
  ['microsoft', 'packed4', set('K', 2 ** 40), /does not fit/],
  ['microsoft', 'packed4', set('N', 0), /no valid K and N/],
  ['microsoft', 'packed4', set('bits', 5), /has 5 bits/],
  ['microsoft', 'packed4', feed(3, 'packed8_zero_points'), /does not fit/],
  ['microsoft', 'symmetric4', (node) => (node.opType = 'MatMulBnb4'), /not decode MatMulBnb4/],
])('%s.onnx, %s: fault %#', async (name, weight, edit, reason) => {
  const path = editedOnnx(`${name}.onnx`, ({ node }) =>
    edit(node.find(({ output }) => output[0] === weight)),
  );
  await expectStored(path, `${weight}_quantized`, reason);
  expect((await floatsIn(path)).tensors.filter(({ quantized }) => quantized)).not.toEqual([]);
});

test('a graph whose values go round in a circle opens', async () => {
  const path = editedOnnx('standard.onnx', ({ node }) => {
    const cast = node.find(({ output }) => output[0] === 'cast_scalar_floats');
    cast.input[0] = cast.output[0];
  });
  expect((await floatsIn(path)).byName.get('cast_scalar_quantized').dtype).toBe('U8');
});

test.each([
  ['packed4', 'weight_scale', undefined, /weight_scale is missing/],
  ['packed4', 'weight_scale', tensor([1, 2, 3]), /weight_scale" \(3\) does not fit/],
  ['packed4', 'weight_shape', undefined, /weight_shape is missing/],
  ['packed4', 'weight_shape', tensor([12, 2 ** 40], [2], 'I64'), /no group .* fits/],
  ['packed4', 'weight_shape', tensor([12], [1], 'I64'), /does not fit/],
  ['packed4', 'weight_global_scale', tensor([1]), /quantized themselves/],
  ['asymmetric4', 'weight_zero_point', undefined, /weight_zero_point is missing/],
  ['asymmetric4', 'weight_zero_point', tensor([0, 0, 0], [1, 3], 'I32'), /does not fit/],
  ['reordered', 'weight_g_idx', tensor([0], [1], 'I32'), /does not fit/],
])('compressed-tensors, %s.%s: fault %#', async (module, part, replacement, reason) => {
  const path = editedLayouts((tensors) => {
    if (replacement) tensors[`${module}.${part}`] = replacement;
    else delete tensors[`${module}.${part}`];
  });
  await expectStored(path, `${module}.weight_packed`, reason);
});

test('a group that does not exist is found when it is read', async () => {
  const path = editedLayouts((tensors) => (tensors['reordered.weight_g_idx'].values[5] = 3));
  const view = (await floatsIn(path)).byName.get('reordered.weight');
  expect(await refusal(() => readFloats(view))).toMatch(/names the group 3, and there are 3/);
});

test('config groups of any shape are a warning', async () => {
  for (const groups of [null, [1], { a: { weights: { num_bits: 'four' }, targets: 4 } }]) {
    const path = editedLayouts((_, config) => (config.config_groups = groups));
    expect((await openCheckpoint(path)).warnings.join()).toMatch(/no group/);
  }
});

const bytes = tensor(Uint8Array.of(1, 2), [2, 1], 'U8');

test.each([
  ['gptq', { 'a.qweight': tensor([1], [1, 1], 'I32'), 'a.scales': [1] }, /GPTQ or AWQ/],
  ['bitsandbytes', { 'a.weight': bytes, 'a.weight.quant_map': [1] }, /bitsandbytes/],
  ['quanto', { 'a.weight': bytes }, /quant_method "quanto"/],
  [undefined, { 'a.weight': bytes, 'a.weight_scale': [1] }, /no readable quantization_config/],
])('the codes of %s stay as they are', async (method, tensors, reason) => {
  const config = { quantization_config: method && { quant_method: method } };
  const folder = modelFolder('model', tensors, { 'config.json': config });
  await expectStored(folder, Object.keys(tensors)[0], reason);
});
