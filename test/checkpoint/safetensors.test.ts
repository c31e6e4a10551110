import { appendFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { valueTile } from '../../src/analysis/tiles';
import { numericTensor, openCheckpoint } from '../../src/checkpoint/open';
import { openModel } from '../../src/jobs/models';
import { context, refusal, valuesOf } from '../support/engine';
import { expectValues, noise } from '../support/numbers';
import { framed, modelFile, modelFolder, tensor, writeSafetensors } from '../support/safetensors';
import { fixture, readJson, scratch, writeFile } from '../support/scratch';

const fileOf = (bytes) => writeFile(join(scratch(), 'model.safetensors'), bytes);
const entry = (start, end, dtype = 'U8', shape = [end - start]) => ({
  dtype,
  shape,
  data_offsets: [start, end],
});

test('reads every dtype that the reference library writes from torch', async () => {
  const model = await openCheckpoint(fixture('formats', 'dtypes.safetensors'));
  const expected = readJson(fixture('formats', 'dtypes.json'));
  expect(model.tensors).toHaveLength(Object.keys(expected).length + 1);
  for (const name in expected) {
    const found = model.byName.get(name);
    expect({ dtype: found.dtype, shape: found.shape, values: valuesOf(found) }).toEqual({
      dtype: name,
      ...expected[name],
    });
  }
  expect(await refusal(() => numericTensor(model, 'C64'))).toMatch(/C64.*no range/);
});

test.each([0, 1, 2, 3])('reads data that is %i bytes further from alignment', async (shift) => {
  const values = noise(70_000, 1);
  const tensors = {
    pad: tensor(new Uint8Array(10 + shift), [10 + shift], 'U8'),
    single: values,
    double: tensor(values, [70_000], 'F64'),
  };
  const { byName } = await openCheckpoint(modelFile(tensors));
  expectValues(valuesOf(byName.get('single')), values);
  expectValues(valuesOf(byName.get('double')), values);
});

test('reads scalars, empty tensors, odd names and padded headers, in natural order', async () => {
  const header = {
    'layer.10': entry(0, 1, 'U8', []),
    'layer.2': entry(1, 1, 'F32', [0, 4]),
    'q"{:\\é': entry(1, 3),
    __metadata__: {},
  };
  const { tensors } = await openCheckpoint(
    fileOf(framed(` ${JSON.stringify(header)}   `, Uint8Array.of(7, 8, 9))),
  );
  expect(tensors.map((found) => [found.name, valuesOf(found)])).toEqual([
    ['layer.2', []],
    ['layer.10', [7]],
    ['q"{:\\é', [8, 9]],
  ]);
  expect((await openCheckpoint(fileOf(framed({})))).tensors).toEqual([]);
});

const once = JSON.stringify(entry(0, 4));

test.each([
  ['a gap', { a: entry(0, 1), b: entry(2, 4) }, /"b" leaves a gap/],
  ['an overlap', { a: entry(0, 3), b: entry(2, 4) }, /"b" overlaps/],
  ['trailing bytes', { a: entry(0, 2) }, /2 trailing bytes/],
  ['missing bytes', { a: entry(0, 5) }, /truncated/],
  ['a length unlike the shape', { a: entry(0, 4, 'F32', [2]) }, /"a" has 4 bytes/],
  ['half a byte', { a: entry(0, 4, 'F4', [7]) }, /takes 3.5/],
  ['a negative size', { a: entry(0, 4, 'U8', [-2, -2]) }, /lacks a valid/],
  ['an unknown dtype', { a: entry(0, 4, 'F3') }, /unknown dtype "F3"/],
  ['a dtype of ONNX only', { a: entry(0, 4, 'I4', [8]) }, /unknown dtype "I4"/],
  ['a duplicate name', `{"a":${once},"a":${once}}`, /duplicate/],
  ['broken JSON', '{"a":', /not valid JSON/],
  ['numbers as metadata', { a: entry(0, 4), __metadata__: { epoch: 3 } }, /__metadata__/],
])('refuses a header with %s', async (_, header, cause) => {
  expect(await refusal(openCheckpoint(fileOf(framed(header, new Uint8Array(4)))))).toMatch(cause);
});

test('reads the far end of a tensor past 4 GB, and the tensor after it', async () => {
  const [rows, columns] = [70_000, 65_536];
  const bytes = rows * columns * 2;
  const header = framed({
    huge: entry(0, bytes, 'BF16', [rows, columns]),
    after: entry(bytes, bytes + 2),
  });
  const path = fileOf(header);
  truncateSync(path, header.length + bytes - 4);
  // 1 and -2 in bfloat16, then the last tensor.
  appendFileSync(path, Uint8Array.of(0x80, 0x3f, 0x00, 0xc0, 5, 6));

  const { byName } = await openCheckpoint(path);
  const huge = byName.get('huge');
  const size = { rows: 2, columns: 3 };
  const region = { row: rows - 2, column: columns - 3, ...size };
  const tile = await valueTile(huge.shape, [{ source: huge.source() }], { region, size }, context);
  expect(huge.count).toBeGreaterThan(2 ** 32);
  expect([...tile.layers[0]]).toEqual([0, 0, 0, 0, 1, -2]);
  expect(valuesOf(byName.get('after'))).toEqual([5, 6]);
});

test('a file that is rewritten is opened afresh, and its old header is not trusted', async () => {
  const path = modelFile({ w: [1, 2] });
  const before = await openModel(path);
  expect(await openModel(path)).toBe(before);
  writeSafetensors(path, { w: [3, 4, 5] });
  expect(valuesOf((await openModel(path)).tensors[0])).toEqual([3, 4, 5]);
  expect(await refusal(() => valuesOf(before.tensors[0]))).toMatch(/changed while/);
});

const zeros = (...shape) => tensor(new Float32Array(shape.reduce((a, b) => a * b, 1)), shape);
const attention = (...shape) => ({
  'h.0.attn.c_attn.weight': zeros(...shape),
  'h.0.attn.c_proj.weight': zeros(4, 4),
});

test.each([
  ['Linear', { 'fc.weight': zeros(3, 5) }, undefined, [0]],
  ['Conv', { 'conv.weight': zeros(3, 2, 3, 3) }, undefined, [0]],
  ['a scalar', { scale: zeros() }, undefined, [null]],
  ["GPT-2's Conv1D", { ...attention(4, 12), 'wte.weight': zeros(9, 4) }, 'gpt2', [1, 1, 0]],
  ['Conv1D without a config', attention(4, 12), undefined, [1, 1]],
  ["Linear under GPT-2's names", attention(12, 4), 'gpt_bigcode', [0, 0]],
])('finds the channel axis of %s', async (_, tensors, family, axes) => {
  const folder = modelFolder('model', tensors, family && { 'config.json': { model_type: family } });
  expect((await openCheckpoint(folder)).tensors.map(({ channelAxis }) => channelAxis)).toEqual(
    axes,
  );
});
