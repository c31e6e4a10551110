import { copyFileSync, mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { describeModels } from '../../src/jobs/models';
import { refusal, valuesOf } from '../support/engine';
import { modelFolder, writeSafetensors } from '../support/safetensors';
import { fixture, readJson, scratch, writeFile } from '../support/scratch';

const INDEX = 'model.safetensors.index.json';
const [FIRST, SECOND] = [1, 2].map((shard) => `model-0000${shard}-of-00002.safetensors`);

function sharded(weightMap: object = { a: FIRST, b: SECOND, c: SECOND }) {
  const folder = scratch();
  writeSafetensors(join(folder, FIRST), { a: [1] });
  writeSafetensors(join(folder, SECOND), { b: [2], c: [3] });
  writeFile(join(folder, INDEX), JSON.stringify({ weight_map: weightMap }));
  return folder;
}

describe('shards', () => {
  test('open as one model from the folder or the index', async () => {
    const folder = sharded();
    for (const path of [folder, join(folder, INDEX)])
      expect((await openCheckpoint(path)).tensors.map(valuesOf)).toEqual([[1], [2], [3]]);
  });

  test('one alone opens with a pointer to the index', async () => {
    expect((await openCheckpoint(join(sharded(), FIRST))).warnings[0]).toContain(INDEX);
  });

  test('a tensor that the index forgot is read, with a warning', async () => {
    const { tensors, warnings } = await openCheckpoint(sharded({ a: FIRST, b: SECOND }));
    expect(tensors).toHaveLength(3);
    expect(warnings[0]).toMatch(/does not list there: c/);
  });

  test.each([
    [{ a: FIRST, gone: SECOND }, /do not hold: gone/],
    [{ a: '../elsewhere.safetensors' }, /outside the model's folder/],
    [{ a: 'pytorch_model-00001-of-00002.bin' }, /pickle/],
    [{ a: 1 }, /not a shard index/],
  ])('the index %j is refused', async (weightMap, cause) => {
    expect(await refusal(openCheckpoint(sharded(weightMap)))).toMatch(cause);
  });

  test('without their index they are refused', async () => {
    const folder = sharded();
    rmSync(join(folder, INDEX));
    expect(await refusal(openCheckpoint(folder))).toMatch(/index .* is missing/);
  });
});

describe('folders', () => {
  test('the only model is found beside its Fisher file, but not among several', async () => {
    const folder = scratch();
    expect(await refusal(openCheckpoint(folder))).toMatch(/no .safetensors or .onnx/);
    for (const name of ['tuned', 'fisher'])
      writeSafetensors(join(folder, `${name}.safetensors`), { w: [1] });
    expect((await openCheckpoint(folder)).label).toBe('tuned');
    writeSafetensors(join(folder, 'other.safetensors'), { w: [1] });
    expect(await refusal(openCheckpoint(folder))).toMatch(/several models: other.*tuned/);
  });

  test("a config may hold Python's Infinity, and a broken one is only a warning", async () => {
    const open = (config) =>
      openCheckpoint(modelFolder('m', { w: [1] }, { 'config.json': config }));
    expect((await open('{"limit": Infinity, "note": "NaN"}')).config).toEqual({
      limit: Infinity,
      note: 'NaN',
    });
    expect((await open('{"limit":')).warnings[0]).toMatch(/config.json.*not valid JSON/);
  });

  test('weight files are grouped into models, each with its Fisher file', () => {
    const [shards, tuned] = [sharded(), modelFolder('tuned', { w: [1] })];
    const fisher = writeSafetensors(join(tuned, 'fisher.safetensors'), { w: [1] });
    const model = join(tuned, 'model.safetensors');
    const found = describeModels([join(shards, FIRST), join(shards, SECOND), fisher, model]);
    expect(found).toHaveLength(2);
    expect(found).toContainEqual(expect.objectContaining({ path: model, label: 'tuned', fisher }));
    expect(found.map(({ path }) => path)).toContain(join(shards, INDEX));
  });
});

describe('a Hugging Face cache', () => {
  /** `files` maps names in the snapshot to the files whose contents they get. */
  function cache(files) {
    const top = join(scratch(), 'models--someone--tiny-bert');
    const snapshot = join(top, 'snapshots', 'abc123');
    writeFile(join(top, 'refs', 'main'), 'abc123\n');
    Object.keys(files).forEach((name, index) => {
      const [blob, link] = [
        writeFile(join(top, 'blobs', `hash${index}`), ''),
        join(snapshot, name),
      ];
      copyFileSync(files[name], blob);
      mkdirSync(dirname(link), { recursive: true });
      symlinkSync(relative(dirname(link), blob), link);
    });
    return { top, snapshot };
  }

  test('opens from the top, the snapshot or a blob, until a blob is gone', async () => {
    const folder = sharded();
    const { top, snapshot } = cache(
      Object.fromEntries([FIRST, SECOND, INDEX].map((name) => [name, join(folder, name)])),
    );
    for (const path of [top, snapshot]) {
      const { label, tensors } = await openCheckpoint(path);
      expect([label, tensors.flatMap(valuesOf)]).toEqual(['tiny-bert', [1, 2, 3]]);
    }
    expect((await openCheckpoint(join(top, 'blobs', 'hash0'))).tensors.flatMap(valuesOf)).toEqual([
      1,
    ]);
    rmSync(join(top, 'blobs', 'hash0'));
    expect(await refusal(openCheckpoint(top))).toContain(`missing: ${FIRST}`);
    expect(await refusal(openCheckpoint(join(snapshot, FIRST)))).toMatch(
      /link to a file that is gone/,
    );
  });

  test('holds an ONNX model whose external data is a link too', async () => {
    const { top } = cache({
      'onnx/model.onnx': fixture('onnx', 'external.onnx'),
      'onnx/external.bin': fixture('onnx', 'external.bin'),
    });
    const expected = readJson(fixture('onnx', 'values.json')).base['dense.weight'].values;
    expect(valuesOf((await openCheckpoint(top)).byName.get('dense.weight'))).toEqual(expected);
  });
});
