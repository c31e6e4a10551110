import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { scanRisks } from '../../src/analysis/risk';
import { treePath } from '../../src/analysis/tree';
import { diffModels } from '../../src/jobs/diff';
import { overview, tensorDetail } from '../../src/jobs/inspect';
import { openModel } from '../../src/jobs/models';
import { evaluateModel } from '../../src/jobs/running/evaluate';
import { runFisher } from '../../src/jobs/running/fisher';
import { cli, cliJson } from '../support/cli';
import { context, merge, refusal, stepOf } from '../support/engine';
import { writeSafetensors } from '../support/safetensors';
import { readJson, scratch, writeFile } from '../support/scratch';
import { editedOnnx, expectedOf, file, floatsIn } from './files';

describe.each([
  ['dynamic.onnx', 'float.onnx', 5, 0.02],
  ['qdq.onnx', 'float.onnx', 10, 0.02],
  ['qlinear.onnx', 'float.onnx', 10, 0.02],
  ['nbits.onnx', 'float.onnx', 2, 0.15],
  ['nbits-qdq.onnx', 'float.onnx', 1, 0.15],
  ['fused.onnx', 'fused-float.onnx', 6, 0.02],
  ['vit-packed', 'vit-float', 7, 0.25],
])('%s', (name, original, quantized, largestError) => {
  // The dynamic quantizer adds a convolution's bias by hand, after a Reshape to four axes.
  const added = name === 'dynamic.onnx' ? ['/stem/Conv_output_0_bias_reshape_shape'] : [];

  test('pairs up with its original, in both directions', async () => {
    for (const [a, b] of [
      [name, original],
      [original, name],
    ]) {
      const diff = await diffModels({ a: file(a), b: file(b) }, context);
      expect([...diff.onlyInA, ...diff.onlyInB, ...diff.skipped]).toEqual(added);
      const errors = diff.tensors.map(({ relativeError }) => relativeError);
      expect(errors.filter((error) => error > 0)).toHaveLength(quantized);
      expect(Math.max(...errors)).toBeLessThan(largestError);
      expect(diff.notes).toEqual([expect.stringMatching(/dequantized values/)]);
    }
  });

  test('has the weights, modules and channels of its original', async () => {
    const [ours, theirs] = [await openModel(file(name)), await openModel(file(original))];
    expect(overview(ours)).toMatchObject({
      parameters: overview(theirs).parameters + 4 * added.length,
      quantization: expect.stringMatching(/is quantized: \d+ tensors? at \d bits/),
      hasOriginal: false,
      warnings: [],
    });
    expect(overview(theirs).quantization).toBeUndefined();
    const places = ({ tensors }) =>
      tensors
        .filter((each) => !added.includes(each.name))
        .map((each) => [each.modulePath, each.channelAxis]);
    expect(places(await floatsIn(file(name)))).toEqual(places(theirs));
  });

  test('is neither merged nor given Fisher values', async () => {
    const step = stepOf('linear', undefined, [file(name), file(name)]);
    expect(await refusal(merge(step))).toMatch(/is quantized/);
    const out = join(scratch(), 'fisher.safetensors');
    const request = { model: file(name), data: file('vit-answers.safetensors'), out, force: false };
    expect(await refusal(runFisher(request, context))).toMatch(/is quantized/);
  });
});

test.each([
  ['standard.onnx', /^cast_embedding/],
  ['standard.onnx', /^cast_scalar/],
  ['microsoft.onnx', /^rows_int4$/],
])('%s with only %s counts as quantized', async (name, kept) => {
  const path = editedOnnx(name, (graph) => {
    graph.node = graph.node.filter(({ output }) => kept.test(output[0]));
  });
  expect(await refusal(merge(stepOf('linear', undefined, [path, path])))).toMatch(/is quantized/);
});

test('a mask of bytes that is cast and scaled does not', async () => {
  const path = editedOnnx('standard.onnx', (graph) => {
    graph.node = graph.node.filter(({ output }) => output[0].startsWith('cast_scalar'));
    graph.initializer.find(({ name }) => name === 'cast_scalar_quantized').name = 'mask';
    graph.node[0].input[0] = 'mask';
  });
  expect((await openModel(path)).quantization).toBeUndefined();
});

test("a Gemm's weight that was turned under its own name is turned back", async () => {
  const rename = (name) => name.replace('_Transposed', '');
  const a = editedOnnx('dynamic.onnx', (graph) => {
    for (const tensor of graph.initializer) tensor.name = rename(tensor.name);
    for (const node of graph.node) node.input = node.input.map(rename);
  });
  const b = file('float.onnx');
  const { tensors } = await diffModels({ a: file('dynamic.onnx'), b }, context);
  expect((await diffModels({ a, b }, context)).tensors).toEqual(tensors);
});

describe('inspecting', () => {
  test('the stored and the logical name give the dequantized values', async () => {
    const model = await openModel(file('microsoft.onnx'));
    const { values } = expectedOf('microsoft').packed4;
    for (const name of ['packed4', 'packed4_quantized']) {
      const detail = await tensorDetail(model, name, context);
      expect(detail).toMatchObject({ name, shape: [40, 5], dequantized: true });
      expect(detail.min).toBeCloseTo(Math.min(...values), 5);
      expect(detail.channels).toMatchObject({ axis: 1, count: 5 });
      expect(detail.channels.max[2]).toBeCloseTo(
        Math.max(...values.filter((_, index) => index % 5 === 2)),
        5,
      );
      expect(treePath(model.tensors, name).at(-1).tensor.name).toBe('packed4_quantized');
    }
    expect((await tensorDetail(model, 'packed4_scales', context)).dequantized).toBeUndefined();
  });

  test('the risk scan looks at weights, not at scales', async () => {
    const scan = await scanRisks(await openModel(file('layouts.safetensors')), context);
    const weights = Object.keys(expectedOf('layouts'));
    expect(scan.total).toBe(weights.length);
    expect(weights).toEqual(expect.arrayContaining(scan.worst.map(({ name }) => name)));
  });

  test('the command line lists what is stored, and says what it dequantizes', async () => {
    const path = file('layouts.safetensors');
    const { tensors } = await cliJson('inspect', path);
    expect(tensors.filter(({ name }) => name.startsWith('packed4.'))).toEqual([
      {
        name: 'packed4.weight_packed',
        dtype: 'I32',
        shape: [12, 3],
        bytes: 144,
        quantized: { name: 'packed4.weight', shape: [12, 24], bits: 4, granularity: 'channel' },
      },
      { name: 'packed4.weight_scale', dtype: 'F32', shape: [12, 1], bytes: 48 },
      { name: 'packed4.weight_shape', dtype: 'I64', shape: [2], bytes: 16 },
    ]);
    const { stdout } = await cli('inspect', path, '--tensor', 'packed4.weight');
    expect(stdout).toContain('Quantized to 4 bits per channel. These are its dequantized values.');
  });

  test.each([
    [[{ merge: {} }], true, false],
    [[{ merge: {} }, { evaluate: {} }], true, false],
    [[{ merge: {} }, { quantize: {} }], false, true],
    [[{ quantize: {} }], false, true],
    ['damaged', false, false],
  ])('the steps %j are told apart', async (steps, merged, hasOriginal) => {
    const metadata = { 'weightsmith.recipe': JSON.stringify({ weightsmith: 1, steps }) };
    const path = writeSafetensors(join(scratch(), 'm.safetensors'), { w: [1] }, metadata);
    expect(overview(await openModel(path))).toMatchObject({ merged, hasOriginal });
  });
});

describe('evaluating compressed-tensors', () => {
  const evaluate = (model, against?) =>
    evaluateModel({ model, against, data: file('vit-answers.safetensors') }, context);

  function withConfig(edit) {
    const folder = join(scratch(), 'vit');
    cpSync(file('vit-packed'), folder, { recursive: true });
    const config = readJson(join(folder, 'config.json'));
    edit(config.quantization_config);
    writeFile(join(folder, 'config.json'), JSON.stringify(config));
    return folder;
  }

  test('gives the answers that the quantized model gives in PyTorch', async () => {
    const { tasks, notes } = await evaluate(file('vit-packed'), file('vit-float'));
    expect(tasks[0].result).toBe(1);
    expect(tasks[0].expert).toBeLessThan(1);
    expect(notes).toContain('vit-packed ran on its dequantized weights.');
  });

  test('says that activations stayed in float', async () => {
    const folder = withConfig((config) => (config.config_groups.group_0.input_activations = {}));
    expect((await evaluate(folder)).notes.join()).toMatch(/also quantizes activations/);
  });

  test.each([
    ['another method', (config) => (config.quant_method = 'gptq')],
    ['other bits', (config) => (config.config_groups.group_0.weights.num_bits = 8)],
    ['rotated weights', (config) => (config.transform_config = { config_groups: {} })],
  ])('refuses %s', async (_, edit) => {
    expect(await refusal(evaluate(withConfig(edit)))).toMatch(/quantized.*cannot run/);
  });
});
