import { spawnSync } from 'node:child_process';
import {
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { destinationOf, sweepLeftovers, writeAtomically } from '../../src/checkpoint/staging';
import { storedComparison } from '../../src/jobs/stored';
import { readRecipe } from '../../src/jobs/recipe/read';
import { CancelledError } from '../../src/protocol/errors';
import { merge, mergeInto, refusal, stepOf, vectorStep } from '../support/engine';
import { modelFolder, readSafetensors, tensor, writeSafetensors } from '../support/safetensors';
import { listing, readJson, scratch, writeFile } from '../support/scratch';

const stepTo = (value) => vectorStep('ties', { base: [1], experts: [[value]] });
const valueIn = (path) => readSafetensors(path).tensors.w.values[0];

describe('a folder', () => {
  const model = (shift) => ({
    a: [1 + shift, 2],
    b: [3 + shift],
    c: [4, 5, 6 + shift],
    d: tensor([7], [1], 'I64'),
  });
  const files = {
    'config.json': { torch_dtype: 'float32', layers: 1 },
    'vocab.txt': 'a\n',
    'notes.txt': '',
  };
  const step = (parameters) =>
    stepOf(
      'ties',
      modelFolder('base', model(0), files),
      [modelFolder('tuned', model(1))],
      parameters,
    );

  test('has the weights, the side files, the report, and a recipe that makes the same bytes', async () => {
    const { output } = await mergeInto(join(scratch(), 'new', 'out'), step({ density: 0.5 }));
    expect(listing(output)).toEqual([
      'config.json',
      'model.safetensors',
      'vocab.txt',
      'weightsmith-recipe.yaml',
      'weightsmith-report.json',
    ]);
    const again = await mergeInto(
      scratch(),
      readRecipe(join(output, 'weightsmith-recipe.yaml')).steps[0].merge,
    );
    for (const file of listing(output))
      expect(readFileSync(join(again.output, file))).toEqual(readFileSync(join(output, file)));
    expect(await storedComparison(output)).toMatchObject({
      references: [{ label: 'tuned' }],
      report: { mergedTensors: 3 },
    });
  });

  test('is sharded between tensors, with an index', async () => {
    const { output } = await mergeInto(scratch(), step({ shard_size: 12 }));
    const [first, second, third] = [1, 2, 3].map(
      (shard) => `model-0000${shard}-of-00003.safetensors`,
    );
    expect(readJson(join(output, 'model.safetensors.index.json'))).toEqual({
      metadata: { total_size: 32 },
      weight_map: { a: first, b: first, c: second, d: third },
    });
    const { metadata, tensors } = readSafetensors(join(output, second));
    expect([metadata.format, ...tensors.c.values]).toEqual(['pt', 4, 5, 7]);
  });

  test('out_dtype changes the floats and the config, and every tensor stays aligned', async () => {
    const { output } = await mergeInto(scratch(), step({ out_dtype: 'bfloat16' }));
    const { a, d } = readSafetensors(join(output, 'model.safetensors')).tensors;
    expect([a.dtype, ...a.values, d.dtype, d.start % 8]).toEqual(['BF16', 2, 2, 'I64', 0]);
    expect(readJson(join(output, 'config.json'))).toEqual({ torch_dtype: 'bfloat16', layers: 1 });
  });
});

test('a single file records its recipe, and an ordinary model has none', async () => {
  const step = stepTo(2);
  const { report } = await merge(step);
  expect(await storedComparison(report.output)).toMatchObject({
    base: step.base,
    references: [{ path: step.experts[0].model }],
  });
  expect(await storedComparison(step.base)).toBeNull();
});

describe('an existing output', () => {
  test.each([
    ['out.safetensors', ''],
    ['out', 'model.safetensors'],
  ])('%s is replaced only with force, and only by a merge that succeeds', async (name, file) => {
    const folder = scratch();
    const out = join(folder, name);
    await mergeInto(out, stepTo(2));
    const before = listing(folder);
    expect(await refusal(mergeInto(out, stepTo(3)))).toMatch(/already exists.*--force/);
    expect(await refusal(mergeInto(out, stepTo(NaN), true))).toMatch(/NaN/);
    expect(valueIn(join(out, file))).toBe(2);
    await mergeInto(out, stepTo(3), true);
    expect([valueIn(join(out, file)), listing(folder)]).toEqual([3, before]);
  });

  test.each([[['thesis.tex']], [['thesis.tex', 'weightsmith-recipe.yaml']]])(
    'a folder of %j is never replaced',
    async (files) => {
      const folder = scratch();
      for (const file of files) writeFile(join(folder, file), '');
      expect(await refusal(mergeInto(folder, stepTo(2), true))).toMatch(/did not write/);
      expect(listing(folder)).toEqual(files);
    },
  );

  test('a file does not give way to a folder', async () => {
    const out = writeFile(join(scratch(), 'out'), '');
    expect(await refusal(mergeInto(out, stepTo(2), true))).toMatch(/A file of that name/);
  });

  test("an ONNX model's data file is replaced only with force too", async () => {
    const out = join(scratch(), 'model.onnx');
    const data = writeFile(`${out}.data`, 'old');
    const write = (force) =>
      writeAtomically(destinationOf(out, force), 0, undefined, async (path) => {
        for (const file of [path, `${path}.data`]) writeFileSync(file, 'new');
      });
    expect(await refusal(write(false))).toMatch(/model.onnx.data.*already exists/);
    expect(readFileSync(data, 'utf8')).toBe('old');
    await write(true);
    expect(readFileSync(data, 'utf8')).toBe('new');
  });
});

test('an input is never the output, under any name, even with force', async () => {
  const step = vectorStep('ties', { base: [1], experts: [[2]], fisher: [[1]] });
  const [{ model, fisher }] = step.experts;
  const [soft, hard] = ['soft', 'hard'].map((name) => join(scratch(), `${name}.safetensors`));
  symlinkSync(model, soft);
  linkSync(model, hard);
  for (const out of [step.base, model, fisher, soft, hard, dirname(model)])
    expect(await refusal(mergeInto(out, step, true))).toMatch(/inputs are never overwritten/);
  expect([step.base, model].map(valueIn)).toEqual([1, 2]);
});

describe('nothing is left behind', () => {
  const midway = (act) => ({ onProgress: ({ stage }) => stage === 'Merging' && act() });

  test('by a failure, not even the folders made for the output', async () => {
    const folder = scratch();
    await refusal(mergeInto(join(folder, 'deep', 'er', 'out'), stepTo(NaN)));
    expect(listing(folder)).toEqual([]);
  });

  test.each(['Merging', 'Writing to disk'])('by a cancel at "%s"', async (when) => {
    const [folder, controller] = [scratch(), new AbortController()];
    const how = {
      signal: controller.signal,
      onProgress: ({ stage }) => stage === when && controller.abort(),
    };
    await expect(mergeInto(join(folder, 'out'), stepTo(2), false, how)).rejects.toThrow(
      CancelledError,
    );
    expect(listing(folder)).toEqual([]);
  });

  test('when an input changes during the merge', async () => {
    const [folder, step] = [scratch(), stepTo(2)];
    const rewrite = midway(() => writeSafetensors(step.base, { w: [5, 6] }));
    expect(await refusal(mergeInto(join(folder, 'out'), step, false, rewrite))).toMatch(
      /changed while/,
    );
    expect(listing(folder)).toEqual([]);
  });

  test("by a killed run, once swept; what it moved aside comes back, and a live run's folder stays", async () => {
    const folder = scratch();
    let live;
    await mergeInto(
      join(folder, 'out'),
      stepTo(2),
      false,
      midway(() => ([live] = readdirSync(folder))),
    );
    const { pid } = spawnSync(process.execPath, ['--version']);
    const dead = join(folder, live.replace(`-${process.pid}-`, `-${pid}-`));
    mkdirSync(join(folder, live));
    mkdirSync(join(dead, 'replaced'), { recursive: true });
    renameSync(join(folder, 'out'), join(dead, 'replaced', 'out'));
    sweepLeftovers(join(folder, 'out'));
    expect(readdirSync(folder).sort()).toEqual([basename(live), 'out']);
    expect(valueIn(join(folder, 'out', 'model.safetensors'))).toBe(2);
  });
});
