import { symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { expect, test } from 'vitest';
import { findDataFiles, findWeightFiles } from '../../src/jobs/discovery';
import { describeModels } from '../../src/jobs/models';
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

test('data files are found by their names, nearest first, and not in hidden folders', async () => {
  const top = scratch();
  const wanted = [
    'dev.jsonl',
    'a/t10k-images-idx3-ubyte.gz',
    'a/b/train.CSV',
    'a/b/c/instances_val.json',
    'a/b/c/d/val.coco.json',
  ];
  const others = ['config.json', 'a/t10k-labels-idx1-ubyte.gz', '.venv/x.csv', 'model.onnx'];
  for (const name of [...wanted, ...others]) writeFile(join(top, name), '');
  expect(await findDataFiles([top])).toEqual(wanted.map((name) => join(top, name)));
});
