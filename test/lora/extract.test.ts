import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { matchTensors } from '../../src/checkpoint/names';
import { renderExtraction } from '../../src/cli/renderLora';
import { diffModels } from '../../src/jobs/diff';
import { extractAdapter } from '../../src/jobs/lora/extract';
import { openModel } from '../../src/jobs/models';
import { CancelledError } from '../../src/protocol/errors';
import { context, refusal, valuesOf } from '../support/engine';
import { expectValues, nudged } from '../support/numbers';
import { modelFile, modelFolder, readSafetensors, tensor } from '../support/safetensors';
import { listing, readJson, scratch } from '../support/scratch';
import { baseFolder, caseFolder, matrix } from './support';

const extract = (model, base, parameters = {}, more = {}, how = {}) =>
  extractAdapter(
    { model, base, out: join(scratch(), 'out'), force: false, parameters, ...more },
    { ...context, ...how },
  );

/** A model of the shape of one of PEFT's cases, with every tensor changed. */
async function fineTune(base, name) {
  const view = await openModel(`${base}+${caseFolder(name)}`);
  const tensors = view.tensors.map((each, seed) => [
    each.name,
    tensor(
      each.dtype === 'F32' ? nudged(valuesOf(each), seed) : valuesOf(each),
      each.shape,
      each.dtype,
    ),
  ]);
  return modelFolder('tuned', Object.fromEntries(tensors), { 'config.json': view.config });
}

test.each([
  ['llama', 'plain', { task_type: 'CAUSAL_LM', bias: 'none', fan_in_fan_out: false }],
  [
    'llama',
    'resized',
    { modules_to_save: expect.arrayContaining(['lm_head', 'model.embed_tokens']) },
  ],
  ['tied', 'tied resized', { modules_to_save: expect.not.arrayContaining(['model.embed_tokens']) }],
  ['tied', 'tied saved head', { modules_to_save: expect.arrayContaining(['lm_head']) }],
  ['gpt2', 'conv1d', { bias: 'lora_only', fan_in_fan_out: true }],
  [
    'bert',
    'classifier',
    { task_type: 'SEQ_CLS', modules_to_save: expect.arrayContaining(['classifier']) },
  ],
  ['resnet', 'convolutions', { task_type: null }],
  ['vit', 'renamed in memory', { modules_to_save: expect.arrayContaining(['classifier']) }],
])(
  'at full rank, %s with the adapter of a fine-tune like "%s" is that fine-tune',
  async (family, name, config) => {
    const base = baseFolder(family);
    const tuned = await openModel(await fineTune(base, name));
    const report = await extract(tuned.path, base);
    expect(readJson(join(report.output, 'adapter_config.json'))).toMatchObject(config);
    expect([report.leftOut, report.warnings]).toEqual([[], []]);
    expect(report.kept).toBeCloseTo(1, 5);
    const view = await openModel(report.output);
    const pairs = matchTensors(tuned, view);
    expect([pairs.size, view.tensors.length]).toEqual([tuned.tensors.length, tuned.tensors.length]);
    for (const [ours, theirs] of pairs) expectValues(valuesOf(theirs), valuesOf(ours), 1e-5);
    expect(view.config).toEqual(tuned.config);
  },
);

// A change with the singular values 4, 2, 1, 1/2 and so on, whose squares add up to 64/3.
const origin = matrix(40, 30, 0, 9);
const changed = (terms) =>
  tensor(
    origin.values.map(
      (value, at) => value + (at % 31 === 0 && at < 31 * terms ? 4 / 2 ** (at / 31) : 0),
    ),
    origin.shape,
  );
const rest = { 'layers.0.same.weight': origin, 'layers.0.same.bias': [1, 2] };
const base = modelFile({
  'layers.0.up.weight': origin,
  'layers.1.down.weight': origin,
  'norm.weight': [1],
  ...rest,
});
const tuned = modelFile({
  'layers.0.up.weight': changed(30),
  'layers.1.down.weight': changed(1),
  'norm.weight': [2],
  ...rest,
});

test('a rank keeps the largest singular values, and unchanged tensors are left out', async () => {
  const report = await extract(tuned, base, { rank: 2 });
  expect(report.matrices[0].kept).toBeCloseTo(20 / (64 / 3), 5);
  expect(report.kept).toBeCloseTo((20 + 16 + 1) / (64 / 3 + 16 + 1), 5);
  expect(report).toMatchObject({ weightsmith: 1, unchanged: 2, bytes: 2 * 2 * 70 * 4 + 4 });
  expectValues(
    valuesOf((await openModel(report.output)).byName.get('layers.0.up.weight')),
    changed(2).values,
    1e-5,
  );
  const { metadata, tensors } = readSafetensors(join(report.output, 'adapter_model.safetensors'));
  expect([metadata['weightsmith.lora'], Object.keys(tensors).length]).toEqual(['1', 5]);
  expect(report.charts).toMatchObject([
    { kind: 'heatmap', columns: ['up', 'down'] },
    {
      series: [
        {},
        {
          label: 'up',
          points: [
            [1, expect.closeTo(0.75, 5)],
            [2, expect.closeTo(0.9375, 5)],
          ],
        },
        {},
      ],
    },
  ]);
  expect(renderExtraction(report)).toMatch(/up +1 +2 +93\.[78]%/);
});

test('energy chooses a rank for each matrix', async () => {
  const report = await extract(tuned, base, { energy: 0.98 });
  const ranks = { 'layers.1.down': 1 };
  expect(readJson(join(report.output, 'adapter_config.json'))).toMatchObject({
    r: 3,
    lora_alpha: 3,
    rank_pattern: ranks,
    alpha_pattern: ranks,
  });
  expectValues(
    valuesOf((await openModel(report.output)).byName.get('layers.1.down.weight')),
    changed(1).values,
    1e-5,
  );
  expect((await extract(tuned, base, { energy: 0.98, rank: 2 })).notes.join()).toMatch(
    /too low .* 1 matrix/,
  );
});

test('what is not carried is reported', async () => {
  const { leftOut, warnings, kept } = await extract(tuned, base, {
    modules: 'd*n',
    save_whole: false,
  });
  expect(leftOut.map(({ name }) => name)).toEqual(['layers.0.up.weight', 'norm.weight']);
  expect(warnings).toHaveLength(2);
  expect(kept).toBeCloseTo(16 / (64 / 3 + 16 + 1), 5);
});

test('force replaces an extraction with the same bytes, and a cancel leaves nothing', async () => {
  const { output: out } = await extract(tuned, base, { rank: 2 });
  const weights = () => readFileSync(join(out, 'adapter_model.safetensors'));
  const first = weights();
  expect(await refusal(extract(tuned, base, {}, { out }))).toMatch(/--force/);
  await extract(tuned, base, { rank: 2 }, { out, force: true });
  expect(weights()).toEqual(first);

  const [controller, folder] = [new AbortController(), scratch()];
  const onProgress = ({ stage }) => stage === 'Factoring' && controller.abort();
  await expect(
    extract(
      tuned,
      base,
      {},
      { out: join(folder, 'out') },
      { signal: controller.signal, onProgress },
    ),
  ).rejects.toThrow(CancelledError);
  expect(listing(folder)).toEqual([]);
});

test('bad input is refused before anything is written', async () => {
  const out = join(scratch(), 'out');
  const tried = (model, parameters = {}) => refusal(extract(model, base, parameters, { out }));
  expect(await tried(base)).toMatch(/nothing to factor/);
  expect(await tried(modelFile({ kernel: [1] }))).toMatch(/no tensor in common/);
  expect(await tried(tuned, { modules: 'side' })).toMatch(/"side" matches no tensor/);
  const layers = { 'layers.0.up.weight': origin, 'layers.1.down.weight': origin, ...rest };
  expect(await tried(modelFile({ ...layers, 'norm.weight': [NaN] }))).toMatch(/NaN/);
  expect(await tried(modelFile({ ...layers, 'layers.2.up.weight': origin }))).toMatch(
    /the base lacks layers\.2/,
  );
  expect(await refusal(extract(tuned, base, {}, { out: `${out}.safetensors` }))).toMatch(
    /is a folder/,
  );
  expect(existsSync(out)).toBe(false);
});

test('modules get the names that PEFT finds in memory, unless the stored ones are asked for', async () => {
  const base = baseFolder('vit');
  const tuned = await fineTune(base, 'renamed in memory');
  const targets = async (parameters) =>
    readJson(join((await extract(tuned, base, parameters)).output, 'adapter_config.json'))
      .target_modules;
  expect(await targets({ modules: 'query' })).toEqual(['vit.layers.0.attention.q_proj']);
  expect(await targets({ modules: 'query', names: 'stored' })).toEqual([
    'vit.encoder.layer.0.attention.attention.query',
  ]);
});

test.each([
  ['fc.weight', { model_type: 'novel' }, /novel has not been checked/],
  ['mlp.experts.0.w1.weight', { model_type: 'mixtral' }, /PEFT loses their change/],
  ['fc.weight', { model_type: 'resnet', tf_padding: true }, /merge_and_unload/],
])('%s in %j gets a warning about PEFT', async (name, config, warning) => {
  const [tuned, base] = [changed(2), origin].map((weights) =>
    modelFolder('model', { [name]: weights }, { 'config.json': config }),
  );
  expect((await extract(tuned, base)).warnings).toEqual([expect.stringMatching(warning)]);
});

test("a decoder's own embedding is carried as an embedding", async () => {
  const [tuned, base] = [changed(2), origin].map((weights) =>
    modelFile({ 'model.decoder.embed_tokens.weight': weights }),
  );
  const { output } = await extract(tuned, base);
  expect(Object.keys(readSafetensors(join(output, 'adapter_model.safetensors')).tensors)).toContain(
    'base_model.model.model.decoder.embed_tokens.lora_embedding_A',
  );
});

test('compared with its fine-tune, an adapter goes onto its own base', async () => {
  const [tuned, base] = [changed(2), origin].map((weights) => modelFile({ 'fc.weight': weights }));
  const { overall } = await diffModels(
    { a: (await extract(tuned, base)).output, b: tuned },
    context,
  );
  expect(overall.relativeError).toBeLessThan(1e-6);
});
