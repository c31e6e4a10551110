// Files that ask for too much, or reach too far.
import { cpSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { create, toBinary } from '@bufbuild/protobuf';
import { ModelProtoSchema } from 'onnx-buf';
import { expect, test } from 'vitest';
import { BOMBS } from '../../bench/bombs.mjs';
import { openDataset } from '../../src/data/open';
import { readPicture } from '../../src/data/images/decode';
import { openModel } from '../../src/jobs/models';
import { editedJson } from '../../src/jobs/sideFiles';
import { batchesOf, imageTarget, openText, textTarget } from '../data/targets';
import { cliJson, startCli } from '../support/cli';
import { mergeInto, refusal, stepOf } from '../support/engine';
import { modelFile, modelFolder, writeSafetensors } from '../support/safetensors';
import { fixture, listing, readJson, root, scratch, writeFile } from '../support/scratch';

test.each(BOMBS)('$title is refused', async ({ plant, refusal: expected }) => {
  const env = { NODE_OPTIONS: '--max-old-space-size=400' };
  const { code, stderr } = await startCli(plant(scratch()), root, { env }).ended;
  expect([code, stderr]).toEqual([2, expect.stringMatching(expected)]);
  expect(stderr.length).toBeLessThan(1000);
});

function indexFor(shard, folder = join(scratch(), 'model')) {
  return writeFile(
    join(folder, 'model.safetensors.index.json'),
    JSON.stringify({ weight_map: { w: shard } }),
  );
}

test('a shard cannot lie outside the folder, by its name or through a link', async () => {
  const secret = modelFile({ w: [1] });
  const linked = indexFor('shard.safetensors');
  symlinkSync(secret, join(linked, '..', 'shard.safetensors'));
  const throughFolder = indexFor('inner/model.safetensors');
  symlinkSync(join(secret, '..'), join(throughFolder, '..', 'inner'));
  for (const index of [indexFor(secret), indexFor('../x.safetensors'), linked, throughFolder])
    expect(await refusal(openModel(index))).toMatch(/lies outside the model's folder/);
});

test.each(['models--a--b/blobs/0123', `.dvc/cache/files/md5/3f/${'a1'.repeat(15)}`])(
  'a shard may be a link to %s',
  async (place) => {
    const blob = writeSafetensors(join(scratch(), place), { w: [1] });
    const index = indexFor('shard.safetensors');
    symlinkSync(blob, join(index, '..', 'shard.safetensors'));
    expect((await openModel(index)).tensors).toHaveLength(1);
  },
);

test("a side file that is a link to someone's secret does not get into an output", async () => {
  const base = modelFolder('base', { w: [1] });
  const [folder, link] = [scratch(), join(base, 'vocab.txt')];
  const step = stepOf('ties', base, [modelFile({ w: [2] })]);
  symlinkSync(writeFile(join(scratch(), 'id_rsa'), 'secret'), link);
  expect(await refusal(mergeInto(join(folder, 'out'), step))).toMatch(
    /vocab.txt: It is a link to .*id_rsa/,
  );
  expect(listing(folder)).toEqual([]);

  rmSync(link);
  symlinkSync(
    writeFile(join(scratch(), 'config.json'), '{"auths": {}}'),
    join(base, 'config.json'),
  );
  expect(await refusal(mergeInto(join(folder, 'out'), step))).toMatch(/config.json: It is a link/);

  rmSync(join(base, 'config.json'));
  symlinkSync(writeFile(join(scratch(), 'vocab.txt'), 'shared'), link);
  await mergeInto(join(folder, 'out'), step);
  expect(readFileSync(join(folder, 'out', 'vocab.txt'), 'utf8')).toBe('shared');
});

test("a COCO file's images cannot lie outside its folder", async () => {
  const coco = JSON.stringify({ images: [{ file_name: '../../private.png' }] });
  expect(await refusal(openText('instances.json', coco, imageTarget()))).toMatch(/lies outside/);
});

test('a preprocessor cannot ask for a huge input', async () => {
  const [folder, images] = [scratch(), scratch()];
  writeFile(join(folder, 'preprocessor_config.json'), '{"size": 100000}');
  cpSync(fixture('data', 'images', 'small.png'), join(images, 'a.png'));
  expect(await refusal(openDataset(images, imageTarget({ folders: [folder] }), {}))).toMatch(
    /4,096 pixels/,
  );
});

test.each([
  { pre_tokenizer: { type: 'Split', pattern: { Regex: '(a*)*b' }, behavior: 'Isolated' } },
  {
    normalizer: { type: 'Replace', pattern: { Regex: '(a*)*b' }, content: '' },
    added_tokens: [{ id: 0, content: 'a'.repeat(99), normalized: true }],
  },
])("a tokenizer's pattern that backtracks without end is stopped (%#)", async (parts) => {
  const folder = scratch();
  const definition = readJson(fixture('data', 'tokenizers', 'gpt2', 'tokenizer.json'));

  writeFile(join(folder, 'tokenizer.json'), JSON.stringify({ ...definition, ...parts }));
  const opening = openText('t.txt', 'a'.repeat(100), textTarget({ folders: [folder] }));
  expect(await refusal(opening.then(batchesOf))).toMatch(/take too long/);
});

test('a pattern with many stars is matched at once', async () => {
  const model = modelFile({ ['a'.repeat(200)]: [1] });
  const step = stepOf('ties', model, [model], { heads: `${'*a'.repeat(50)}b` });
  expect(await refusal(mergeInto(join(scratch(), 'out'), step))).toMatch(/matches no tensor/);
});

test("what follows a JPEG's end, as in a motion photo, is not counted", async () => {
  const plain = fixture('data', 'images', 'progressive.jpg');
  const longer = Buffer.concat([readFileSync(plain), Buffer.alloc(1e5, 'ffda0002', 'hex')]);
  expect(await readPicture(writeFile(join(scratch(), 'a.jpg'), longer))).toEqual(
    await readPicture(plain),
  );
});

test('a config with a string of many escapes can be edited', () => {
  const note = '\n"1'.repeat(3e6);
  const edited = JSON.parse(editedJson(JSON.stringify({ note, size: 1 }), { size: 2 }));
  expect([edited.note === note, edited.size]).toEqual([true, 2]);
});

test('a graph that declares a huge input is quantized without being timed', async () => {
  const dim = [2n ** 20n, 2n ** 20n, 4n].map((value) => ({
    value: { case: 'dimValue' as const, value },
  }));
  const type = { value: { case: 'tensorType' as const, value: { elemType: 1, shape: { dim } } } };
  const graph = {
    input: [{ name: 'x', type }],
    output: [{ name: 'y', type }],
    node: [{ opType: 'MatMul', input: ['x', 'w'], output: ['y'] }],
    initializer: [{ name: 'w', dataType: 1, dims: [4n, 4n], floatData: Array(16).fill(1) }],
  };
  const model = create(ModelProtoSchema, { irVersion: 8n, opsetImport: [{ version: 17n }], graph });
  const path = writeFile(join(scratch(), 'm.onnx'), toBinary(ModelProtoSchema, model));
  const { notes } = await cliJson('quantize', path, '--method', 'rtn', '--out', `${path}.q.onnx`);
  expect(notes.join()).toMatch(/not timed/);
});
