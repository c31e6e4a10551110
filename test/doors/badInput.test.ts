import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { cliRefusal } from '../support/cli';
import { modelFile } from '../support/safetensors';
import { fixture, listing, scratch, writeFile } from '../support/scratch';

const good = modelFile({ w: [1, 2, 3] });
const POINTER = `version https://git-lfs.github.com/spec/v1\noid sha256:${'0'.repeat(64)}\nsize 267954768\n`;
const PAGE = '\n<!DOCTYPE html>\n<html><body>Sign in</body></html>';
const ZIPPED_PICKLE = `PK\x03\x04${'\0'.repeat(26)}archive/data.pkl`;
const OLD_PICKLE = Buffer.from('80028a0a6cfc9c46f9206aa850192e', 'hex');
const INDEX = JSON.stringify({ weight_map: { w: 'model-00002-of-00002.safetensors' } });

/** Returns the message, having checked that not even the output's parent folder was left. */
async function refusedMerge(...args) {
  const folder = scratch();
  const message = await cliRefusal(
    'merge',
    '--method',
    'ties',
    '--base',
    good,
    '--out',
    join(folder, 'new', 'out'),
    ...args,
  );
  expect(listing(folder)).toEqual([]);
  return message;
}

test.each([
  ['a Git LFS pointer', 'model.safetensors', POINTER, /Git LFS pointer[^]*git lfs pull/],
  ['a Git LFS pointer', 'model.onnx', POINTER, /Git LFS pointer/],
  ['a Git LFS pointer', 'model.safetensors.index.json', POINTER, /Git LFS pointer/],
  ['a web page', 'model.safetensors', PAGE, /HTML page/],
  ['a web page', 'model.onnx', PAGE, /HTML page/],
  ['nothing', 'model.safetensors', '', /is empty/],
  ['nothing', 'model.onnx', '', /is empty/],
  ['four bytes', 'model.safetensors', readFileSync(good).subarray(0, 4), /truncated/],
  ['half a header', 'model.safetensors', readFileSync(good).subarray(0, 30), /truncated/],
  ['half the data', 'model.safetensors', readFileSync(good).subarray(0, -6), /truncated/],
  [
    'half a model',
    'model.onnx',
    readFileSync(fixture('onnx', 'base.onnx')).subarray(0, 900),
    /truncated/,
  ],
  [
    'a missing shard',
    'model.safetensors.index.json',
    INDEX,
    /shard is missing: model-00002-of-00002/,
  ],
  ['a pickle', 'pytorch_model.bin', ZIPPED_PICKLE, /pickle[^]*Convert it to safetensors/],
  ['a renamed pickle', 'model.safetensors', OLD_PICKLE, /pickle[^]*Convert it to safetensors/],
  ['GGUF', 'model.gguf', 'GGUF\x03\0\0\0\0\0\0\0', /GGUF file/],
  ['text', 'notes.txt', 'Remember to train the model.', /not a safetensors file/],
])('%s in %s', async (_, name, contents, cause) => {
  const path = writeFile(join(scratch(), name), contents);
  const message = await refusedMerge(path);
  expect(message).toContain(path);
  expect(message).toMatch(cause);
});

test('a folder with only a pickle, and a path to nothing', async () => {
  const folder = dirname(writeFile(join(scratch(), 'pytorch_model.bin'), ZIPPED_PICKLE));
  expect(await cliRefusal('inspect', folder)).toMatch(/pytorch_model.bin.*pickle/);
  expect(await cliRefusal('diff', good, join(folder, 'gone'))).toMatch(
    /gone: There is no such file/,
  );
});

test('NaN that a compute thread finds once the output has been started', async () => {
  expect(await refusedMerge(modelFile({ w: [1, NaN, 3] }))).toMatch(/NaN or infinity at element 1/);
});

test('an output that is also an input, or lies under a file', async () => {
  const before = readFileSync(good);
  const mergeTo = (out) => cliRefusal('merge', '--method', 'linear', good, '--out', out, '--force');
  expect(await mergeTo(good)).toMatch(/is also the input/);
  expect(await mergeTo(join(good, 'out'))).toMatch(/is a file, not a folder/);
  expect(readFileSync(good)).toEqual(before);
  expect(listing(dirname(good))).toEqual(['model.safetensors']);
});

test.each([
  [['--set', 'density'], /name=value/],
  [['--set', 'density=2'], /"density".*not allowed/],
  [['--threads', '0'], /whole number from 1/],
  [['--fisher', good, '--fisher', good], /2 times for 1 expert/],
  [['--quickly'], /unknown option/],
])('options that make no sense (%#)', async (options, cause) => {
  expect(await refusedMerge(good, ...options)).toMatch(cause);
});

test('an unknown command, a missing option and a needless parameter', async () => {
  expect(await cliRefusal('merg')).toMatch(/Did you mean merge/);
  expect(await cliRefusal('merge', good, '--method', 'linear')).toMatch(/--out/);
  expect(await cliRefusal('inspect', good, '--set', 'density=1')).toMatch(/takes no parameters/);
});

test('a recipe with a key missing', async () => {
  const recipe = writeFile(
    join(scratch(), 'recipe.yaml'),
    'weightsmith: 1\nsteps:\n  - merge:\n      experts: [a]\n',
  );
  expect(await cliRefusal('run', recipe, '--out', scratch())).toMatch(
    /recipe.yaml, line 3: .*method" is missing/,
  );
});
