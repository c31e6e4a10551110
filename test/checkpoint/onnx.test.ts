import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { ModelProtoSchema } from 'onnx-buf';
import { describe, expect, test } from 'vitest';
import { copyTensor } from '../../src/checkpoint/copy';
import { layOutOnnx } from '../../src/checkpoint/onnx/write';
import { openCheckpoint } from '../../src/checkpoint/open';
import { runOn } from '../../src/compute/context';
import { context, mergeInto, refusal, stepOf, valuesOf } from '../support/engine';
import { eachElement, electedMean, minus, trimmed } from '../support/naive';
import { expectValues } from '../support/numbers';
import { modelFile } from '../support/safetensors';
import { fixture, listing, readJson, scratch, writeFile } from '../support/scratch';

const expected = readJson(fixture('onnx', 'values.json'));
const onnx = (name) => fixture('onnx', `${name}.onnx`);
const parse = (path) => fromBinary(ModelProtoSchema, readFileSync(path));

async function contentsOf(path) {
  const { tensors } = await openCheckpoint(path);
  return Object.fromEntries(
    tensors
      .filter(({ name, count }) => count > 0 && !name.startsWith('opaque.'))
      .map((tensor) => [
        tensor.name,
        { dtype: tensor.dtype, shape: tensor.shape, values: valuesOf(tensor) },
      ]),
  );
}

function edited(name, edit) {
  const model = parse(onnx(name));
  edit(model);
  return writeFile(join(scratch(), `${name}.onnx`), toBinary(ModelProtoSchema, model));
}

describe('reading', () => {
  test('every numeric data type, as raw data and in its typed field', async () => {
    expect(await contentsOf(onnx('types'))).toEqual(expected.types);
  });

  test('strings, complex numbers and empty tensors are listed', async () => {
    const { byName } = await openCheckpoint(onnx('types'));
    for (const dtype of ['STRING', 'C64', 'C128'])
      expect(byName.get(`opaque.${dtype}`).dtype).toBe(dtype);
    expect(byName.get('empty').shape).toEqual([0, 3]);
  });

  test.each(['base', 'external'])(
    'constants, subgraphs, functions and sparse tensors of %s.onnx',
    async (name) => {
      expect(await contentsOf(onnx(name))).toEqual(expected.base);
    },
  );

  test("channel axes follow from the graph, and so does a folded weight's module", async () => {
    const { tensors } = await openCheckpoint(onnx('axes'));
    expect(
      Object.fromEntries(tensors.map(({ modulePath, channelAxis }) => [modulePath, channelAxis])),
    ).toEqual({
      conv: 0,
      conv_transpose: 1,
      matmul: 1,
      matmul_left: 0,
      gemm: 1,
      gemm_transposed: 0,
      embedding: 0,
      transposed: 0,
      cast: 1,
      'encoder.layer.0.query.weight': 1,
    });
  });

  test('a file cut off anywhere is refused, or opens with a warning if the graph is whole', async () => {
    const bytes = readFileSync(onnx('axes'));
    const path = join(scratch(), 'cut.onnx');
    for (let length = 1; length < bytes.length; length++) {
      const complaint = await openCheckpoint(writeFile(path, bytes.subarray(0, length))).then(
        ({ warnings }) => warnings.join(),
        (error) => refusal(Promise.reject(error)),
      );
      expect(complaint).toMatch(/truncated|not a valid/);
    }
  });

  test('a shape unlike the payload is refused', async () => {
    const path = edited('base', ({ graph }) => (graph.initializer[0].dims[0] += 1n));
    expect(await refusal(openCheckpoint(path))).toMatch(/"dense.weight" does not hold/);
  });

  test('external data must be there, whole, and inside the folder', async () => {
    const folder = scratch();
    copyFileSync(onnx('external'), join(folder, 'model.onnx'));
    expect(await refusal(openCheckpoint(folder))).toMatch(/"external.bin" is missing/);
    writeFile(join(folder, 'external.bin'), 'short');
    expect(await refusal(openCheckpoint(folder))).toMatch(/truncated/);
    const moved = edited(
      'external',
      ({ graph }) => (graph.initializer[0].externalData[0].value = '../external.bin'),
    );
    expect(await refusal(openCheckpoint(moved))).toMatch(/outside the model's folder/);
  });
});

describe('writing', () => {
  async function rewritten(name, inlineLimit?) {
    const template = await openCheckpoint(onnx(name));
    const path = join(scratch(), 'copy.onnx');
    for (const [tensor, sink] of layOutOnnx(
      path,
      template,
      template.tensors,
      new Map(),
      inlineLimit,
    ))
      await runOn(context, copyTensor, { source: template.byName.get(tensor).source(), sink });
    return path;
  }

  test('a model of raw tensors comes out as it went in', async () => {
    expect(parse(await rewritten('axes'))).toEqual(parse(onnx('axes')));
  });

  test('every data type survives', async () => {
    const path = await rewritten('types');
    const strings = parse(path).graph.initializer.find(({ name }) => name === 'opaque.STRING');
    expect(await contentsOf(path)).toEqual(expected.types);
    expect(strings.stringData.map((bytes) => Buffer.from(bytes).toString())).toEqual(['yes', 'no']);
  });

  test('past the limit, large tensors go to a data file', async () => {
    const path = await rewritten('base', 100);
    const [weight, bias] = parse(path).graph.initializer;
    expect(weight.externalData.map(({ key, value }) => `${key}=${value}`)).toEqual([
      'location=copy.onnx.data',
      'offset=0',
      'length=1280',
    ]);
    expect([weight.rawData.length, bias.rawData.length]).toEqual([0, 80]);
    expectValues(
      new Float32Array(new Uint8Array(readFileSync(`${path}.data`)).buffer),
      expected.base['dense.weight'].values,
    );
    expect(await contentsOf(path)).toEqual(expected.base);
  });
});

describe('merging', () => {
  const ties = (base) => stepOf('ties', onnx(base), [onnx('a'), onnx('b')], { density: 0.5 });

  test.each([
    ['base', 'merged.onnx', ['merged.onnx']],
    [
      'external',
      'merged',
      [
        'merged',
        'merged/model.onnx',
        'merged/weightsmith-recipe.yaml',
        'merged/weightsmith-report.json',
      ],
    ],
  ])('%s.onnx into %s merges the weights wherever they sit', async (base, out, files) => {
    const folder = scratch();
    const report = await mergeInto(join(folder, out), ties(base));
    const merged = await contentsOf(report.output);
    expect(listing(folder)).toEqual(files);
    expect(report.copied).toEqual(['epsilon', 'shape', 'sparse.sparse_indices']);
    for (const name in expected.base) {
      const start = expected.base[name].values;
      const changes = ['a', 'b'].map((expert) =>
        trimmed(minus(expected[expert][name].values, start), 0.5),
      );
      expectValues(
        merged[name].values,
        eachElement(changes, (at, index) => start[index] + electedMean(at)),
        1e-6,
      );
    }
  });

  test('the graph is kept, attributes of 0 included', async () => {
    const { output } = await mergeInto(join(scratch(), 'merged.onnx'), ties('base'));
    const outline = ({ graph, opsetImport }) => [
      graph.input,
      graph.node[0],
      graph.node.map(({ opType }) => opType),
      opsetImport,
    ];
    expect(outline(parse(output))).toEqual(outline(parse(onnx('base'))));
    // Its name, then field 3 with the value 0: a decoder would show 0 for an absent field too.
    expect(readFileSync(output).includes('transA\x18\x00')).toBe(true);
  });

  test('formats are not mixed or converted', async () => {
    const out = (name) => join(scratch(), name);
    const mixed = stepOf('ties', onnx('base'), [modelFile({ w: [1] })]);
    const narrowed = { ...ties('base'), parameters: { out_dtype: 'float16' } };
    expect(await refusal(mergeInto(out('m.onnx'), mixed))).toMatch(/one format/);
    expect(await refusal(mergeInto(out('m.safetensors'), ties('base')))).toMatch(
      /keeps their format/,
    );
    expect(await refusal(mergeInto(out('m.onnx'), narrowed))).toMatch(/out_dtype/);
  });

  test('a quantized graph is refused', async () => {
    const path = edited('a', ({ graph }) => (graph.node[0].opType = 'MatMulInteger'));
    const step = stepOf('ties', onnx('base'), [path]);
    expect(await refusal(mergeInto(join(scratch(), 'm.onnx'), step))).toMatch(
      /quantized.*MatMulInteger/,
    );
  });
});
