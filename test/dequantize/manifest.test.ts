import { create } from '@bufbuild/protobuf';
import { StringStringEntryProtoSchema, TensorProtoSchema } from 'onnx-buf';
import { expect, test } from 'vitest';
import { readFloats } from '../../src/graph/weights';
import { diffModels } from '../../src/jobs/diff';
import { overview } from '../../src/jobs/inspect';
import { openModel } from '../../src/jobs/models';
import { context } from '../support/engine';
import { expectValues } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';
import { editedOnnx, expectedOf, floatsIn } from './files';

const expected = expectedOf('standard');

/** The standard forms with a manifest, and with more float vectors. */
function recorded(manifest, vectors = {}) {
  return editedOnnx('standard.onnx', (graph, model) => {
    const layers = Array.isArray(manifest) && { version: 1, layers: manifest };
    const value = typeof manifest === 'string' ? manifest : JSON.stringify(layers || manifest);
    model.metadataProps.push(
      create(StringStringEntryProtoSchema, { key: 'weightsmith.quantization', value }),
    );
    for (const [name, floatData] of Object.entries<number[]>(vectors)) {
      const dims = [BigInt(floatData.length)];
      graph.initializer.push(create(TensorProtoSchema, { name, dataType: 1, dims, floatData }));
    }
  });
}

test("a view has its source's name, orientation and bits", async () => {
  const path = recorded([
    { name: 'dense.weight', codes: 'default_axis_quantized', bits: 6, transposed: true },
  ]);
  const view = (await floatsIn(path)).byName.get('dense.weight');
  expect(view).toMatchObject({ shape: [7, 5], quantized: { bits: 6, granularity: 'channel' } });
  const { values } = expected.default_axis;
  expectValues(
    readFloats(view),
    values.map((_, index) => values[(index % 5) * 7 + Math.floor(index / 5)]),
  );
  const { metadata, warnings } = overview(await openModel(path));
  expect([metadata.map(([key]) => key), warnings]).toEqual([['opset'], []]);
});

test('input factors are multiplied in, group by group', async () => {
  const factors = [2, 3, 5, 7, 11, 13];
  const inputFactors = { tensor: 'factors', groups: 2 };
  const floats = await floatsIn(
    recorded([{ name: 'conv', codes: 'conv_quantized', inputFactors }], { factors }),
  );
  const channelOf = (index) => Math.floor(index / 54) * 3 + (Math.floor(index / 9) % 3);
  expectValues(
    readFloats(floats.byName.get('conv')),
    expected.conv.values.map((value, index) => value * factors[channelOf(index)]),
  );
  expect(floats.byName.has('factors')).toBe(false);
});

test('a diff folds BatchNorm into the side that still has it', async () => {
  const [gamma, variance, epsilon] = [[2, -1, 0.5, 3], [1, 4, 0.01, 9], 0.1];
  const batchNorm = { scale: 'norm.weight', variance: 'norm.running_var', epsilon };
  const ours = recorded([{ name: 'conv.weight', codes: 'conv_quantized', batchNorm }], {
    'conv.weight_folded_bias': [1, 2, 3, 4],
    kept: [1],
  });
  const unfolded = expected.conv.values.map((value, index) => {
    const channel = Math.floor(index / 27);
    return (value * Math.sqrt(variance[channel] + epsilon)) / gamma[channel];
  });
  const original = modelFile({
    'conv.weight': tensor(unfolded, [4, 3, 3, 3]),
    'conv.bias': gamma,
    kept: [1],
    'norm.weight': gamma,
    'norm.running_var': variance,
  });
  for (const [a, b] of [
    [ours, original],
    [original, ours],
  ]) {
    const { tensors, skipped, notes } = await diffModels({ a, b }, context);
    expect(tensors.map(({ name }) => name)).toEqual(['conv.weight', 'kept']);
    expect(tensors[0].relativeError).toBeLessThan(1e-6);
    expect(Object.fromEntries(skipped.map(({ name, reason }) => [name, reason]))).toEqual({
      'conv.bias': 'the bias took on a BatchNorm',
      'conv.weight_folded_bias': 'the bias took on a BatchNorm',
      'norm.weight': 'folded into conv.weight',
      'norm.running_var': 'folded into conv.weight',
    });
    expect(notes.join()).toMatch(/BatchNorm is folded into 1 weight of case-.*in standard/);
  }
  const same = await diffModels({ a: ours, b: ours }, context);
  expect([same.overall.relativeError, same.skipped]).toEqual([0, []]);
});

const conv = { name: 'conv', codes: 'conv_quantized' };

test.each([
  [{ version: 2, layers: 'anything' }, /newer Weightsmith/],
  ['{"version": 1, "lay', /is damaged/],
  ['null', /is damaged/],
  [[null], /is damaged/],
  [[{ ...conv, bits: '4' }], /is damaged/],
  [[{ ...conv, batchNorm: { scale: 1 } }], /is damaged/],
  [[{ ...conv, inputFactors: { tensor: 'bias_scale', groups: 0 } }], /is damaged/],
  [[{ ...conv, inputFactors: { tensor: 'bias_scale', groups: 1 } }], /does not fit conv/],
  [[{ ...conv, inputFactors: { tensor: 'absent', groups: 1 } }], /does not fit conv/],
  [[{ name: 'lost', codes: 'absent' }], /does not fit lost/],
])('the manifest %j is a warning, and the values stay right', async (manifest, warning) => {
  const floats = await floatsIn(recorded(manifest));
  expect(floats.warnings).toEqual([expect.stringMatching(warning)]);
  expectValues(readFloats(floats.byName.get('conv')), expected.conv.values);
});

test("a manifest cannot give one tensor another's name", async () => {
  const floats = await floatsIn(recorded([{ ...conv, name: 'kept' }], { kept: [1] }));
  expect(floats.byName.size).toBe(floats.tensors.length);
  expect(floats.byName.get('kept').shape).toEqual([1]);
});

test('the fill value of a mask does not drown the error over all weights', async () => {
  const masks = { lowest: [-3e38, 0], fill: [-10_000] };
  const [a, b] = [modelFile({ w: [3, 5], ...masks }), modelFile({ w: [3, 4], ...masks })];
  expect((await diffModels({ a, b }, context)).overall.relativeError).toBeCloseTo(0.2);
});
