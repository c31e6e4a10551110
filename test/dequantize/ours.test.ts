// The writer measures each layer's error before it packs the codes. Reading them back has to agree.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { diffModels } from '../../src/jobs/diff';
import { overview } from '../../src/jobs/inspect';
import { openModel } from '../../src/jobs/models';
import { runRecipe } from '../../src/jobs/run';
import type { QuantizeReport } from '../../src/protocol/quantize';
import { quantizeRecipe } from '../../src/protocol/recipe';
import { context, merge, refusal, stepOf } from '../support/engine';
import { root, scratch } from '../support/scratch';
import { file } from './files';

const MODELS = {
  onnx: file('float.onnx'),
  vit: file('vit-float'),
  depthwise: join(root, 'media', 'sample', 'depthwise'),
};

const groups = { bits: 4, granularity: 'group', group_size: 16 };
const asymmetric = { symmetric: false };

async function quantized(model, out, parameters) {
  const recipe = quantizeRecipe({ model, method: 'rtn', parameters });
  const request = { recipe, out: join(scratch(), out), force: false };
  return (await runRecipe(request, context)) as QuantizeReport;
}

test.each([
  ['onnx', 'm.onnx', { format: 'qdq' }],
  ['onnx', 'm.onnx', { format: 'qdq', ...groups, ...asymmetric }],
  ['onnx', 'm.onnx', { format: 'qdq', bits: 5, granularity: 'tensor', ...asymmetric }],
  ['onnx', 'm.onnx', { format: 'dynamic' }],
  ['onnx', 'm.onnx', { format: 'matmul_nbits', ...groups, embedding_bits: 4 }],
  ['onnx', 'm.onnx', { format: 'matmul_nbits', ...groups, ...asymmetric, bits: 8 }],
  ['depthwise', 'm.onnx', { format: 'qdq', fold_batch_norm: true }],
  ['depthwise', 'm.onnx', { format: 'float', bits: 4, fold_batch_norm: true }],
  ['vit', 'm.onnx', { format: 'qdq' }],
  ['vit', 'm.onnx', { format: 'dynamic', ...asymmetric }],
  ['vit', 'm.onnx', { format: 'matmul_nbits', ...groups, ...asymmetric }],
  ['vit', 'folder', { format: 'compressed_tensors' }],
  ['vit', 'm.safetensors', { format: 'compressed_tensors', ...groups, ...asymmetric, bits: 3 }],
  ['vit', 'folder', { format: 'float', bits: 4 }],
])('%s as %s with %j reads back with the errors of its report', async (name, out, parameters) => {
  const { layers, output } = await quantized(MODELS[name], out, parameters);
  const diff = await diffModels({ a: output, b: MODELS[name] }, context);
  const errors = new Map(diff.tensors.map((tensor) => [tensor.name, tensor.relativeError]));
  expect(layers.some(({ error }) => error > 0)).toBe(true);
  for (const layer of layers)
    expect(errors.get(layer.name), layer.name).toBeCloseTo(layer.error, 5);
  expect(diff.onlyInB).toEqual([]);

  const summary = overview(await openModel(output));
  expect(summary).toMatchObject({ hasOriginal: true, merged: false, warnings: [] });
  expect(summary.quantization === undefined).toBe(parameters.format === 'float');
});

test('of our formats, only the float one can be merged', async () => {
  const twice = async (format) => {
    const { output } = await quantized(MODELS.vit, 'folder', { format });
    return merge(stepOf('linear', undefined, [output, output]));
  };
  expect(await refusal(twice('compressed_tensors'))).toMatch(/is quantized/);
  const { report } = await twice('float');
  expect(overview(await openModel(report.output))).toMatchObject({ merged: true, warnings: [] });
});
