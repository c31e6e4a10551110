import { symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { describeModels } from '../../src/jobs/models';
import { findWeightFiles } from '../../src/jobs/search';
import { scratch, writeFile } from '../support/scratch';

test('the search follows links and survives a loop, but stays out of packages and hidden folders', async () => {
  const [workspace, otherDisk] = [scratch(), scratch()];
  for (const path of [
    'a/model.safetensors',
    'b.onnx',
    'node_modules/x.onnx',
    '.venv/y.onnx',
    'notes.txt',
  ])
    writeFile(join(workspace, path), '');
  writeFile(join(otherDisk, 'c.safetensors'), '');
  symlinkSync(otherDisk, join(workspace, 'linked'));
  const found = async () =>
    (await findWeightFiles([workspace])).map((path) => relative(workspace, path));
  expect((await found()).sort()).toEqual(['a/model.safetensors', 'b.onnx', 'linked/c.safetensors']);
  symlinkSync(workspace, join(workspace, 'a', 'loop'));
  expect(await found()).toContain('b.onnx');
});

test('models that lie side by side are one family, however deep their files are', () => {
  const folder = scratch();
  const paths = [
    'a/model.safetensors',
    'b/onnx/model.onnx',
    'c.safetensors',
    'models--org--d/snapshots/0f/model.safetensors',
  ];
  const data = writeFile(join(folder, 'a', 'test.jsonl'), '');
  const models = describeModels(paths.map((path) => writeFile(join(folder, path), '')));
  expect(models.map(({ label, family }) => [label, family])).toEqual(
    ['a', 'b', 'c', 'd'].map((label) => [label, folder]),
  );
  expect(models.map((model) => model.data)).toEqual([data, undefined, undefined, undefined]);
});
