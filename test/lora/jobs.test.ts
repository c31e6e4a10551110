import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { readVocabulary } from '../../src/checkpoint/vocabulary';
import { buildNetwork } from '../../src/graph/families';
import { diffModels } from '../../src/jobs/diff';
import { summarize } from '../../src/jobs/inspect';
import { describeModels, openAsStored, openModel } from '../../src/jobs/models';
import { runRecipe } from '../../src/jobs/run';
import { context, merge, mergeInto, refusal, stepOf, valuesOf } from '../support/engine';
import { expectValues } from '../support/numbers';
import {
  modelFile,
  modelFolder,
  readSafetensors,
  tensor,
  writeSafetensors,
} from '../support/safetensors';
import { readJson, scratch, writeFile } from '../support/scratch';
import { adapterFolder, baseFolder, bases, caseFolder, cases, decoded, matrix } from './support';

afterEach(() => vi.unstubAllEnvs());

const llama = baseFolder('llama');
const QUERY = 'model.layers.0.self_attn.q_proj.weight';
const merged = decoded(cases.plain.changed);
const expectAdapted = (model) =>
  expectValues(valuesOf(model.byName.get(QUERY)), merged[QUERY].values, 2e-6);

describe('naming', () => {
  test('a bare adapter finds its base beside it, or in the cache of the hub', async () => {
    const folder = scratch();
    const [base, adapter] = [baseFolder('llama', join(folder, 'base')), join(folder, 'runs')];
    expectAdapted(
      await openModel(caseFolder('plain', { base_model_name_or_path: 'base' }, adapter)),
    );

    vi.stubEnv('HF_HUB_CACHE', folder);
    const fromHub = caseFolder('plain');
    expect(await refusal(openModel(fromHub))).toContain(
      `MODEL+${fromHub}, or download it: hf download example/base`,
    );
    writeFile(join(folder, 'models--example--base', 'refs', 'main'), 'abc');
    baseFolder('llama', join(folder, 'models--example--base', 'snapshots', 'abc'));
    expectAdapted(await openModel(fromHub));
    expectAdapted(await openModel(`example/base+${fromHub}`));
    expect((await openModel(`${base}+${fromHub}`)).warnings.join()).toMatch(/was trained on .*abc/);
  });

  test('its path reopens a view, also of two adapters, and a changed config is noticed', async () => {
    const adapter = caseFolder('plain');
    const view = await openModel(adapter, await openModel(llama));
    expect(await openModel(view.path)).toBe(view);
    const twice = await openModel((await openModel(adapter, view)).path);
    const config = { ...cases.plain.config, lora_alpha: 6, revision: 'other' };
    writeFile(join(adapter, 'adapter_config.json'), JSON.stringify(config));
    const doubled = await openModel(view.path);
    const expected = merged[QUERY].values.map(
      (value, at) => 2 * value - decoded(bases.llama.weights)[QUERY].values[at],
    );
    for (const model of [twice, doubled])
      expectValues(valuesOf(model.byName.get(QUERY)), expected, 4e-6);
  });

  test('a base may be in shards', async () => {
    const folder = scratch();
    const entries = Object.entries(decoded(bases.llama.weights));
    const shardOf = (index) => `model-0000${1 + (index % 2)}-of-00002.safetensors`;
    for (const shard of [0, 1])
      writeSafetensors(
        join(folder, shardOf(shard)),
        Object.fromEntries(entries.filter((_, index) => index % 2 === shard)),
      );
    const map = Object.fromEntries(entries.map(([name], index) => [name, shardOf(index)]));
    writeFile(join(folder, 'model.safetensors.index.json'), JSON.stringify({ weight_map: map }));
    expectAdapted(await openModel(`${folder}+${caseFolder('plain')}`));
  });

  test("transformers 5's names for ViT find the stored ones", async () => {
    const name = 'vit.encoder.layer.0.attention.attention.query.weight';
    const adapter = adapterFolder(
      {
        'vit.layers.0.attention.q_proj.lora_A.weight': tensor([2], [1, 1]),
        'vit.layers.0.attention.q_proj.lora_B.weight': tensor([3], [1, 1]),
      },
      { r: 1, lora_alpha: 1 },
    );
    const view = await openModel(`${modelFile({ [name]: tensor([1], [1, 1]) })}+${adapter}`);
    expect(valuesOf(view.byName.get(name))).toEqual([7]);
  });
});

describe('jobs', () => {
  test('a merge takes a bare adapter onto its base, and never writes over it', async () => {
    const adapter = caseFolder('plain');
    const step = stepOf('task_arithmetic', llama, [adapter], { lambda: 1 });
    expectValues((await merge(step)).tensors[QUERY].values, merged[QUERY].values, 2e-6);
    expect(
      await refusal(mergeInto(join(adapter, 'adapter_model.safetensors'), step, true)),
    ).toMatch(/is also the input/);
  });

  test("an output has the adapter's tokenizer, and the base's config in step with it", async () => {
    const adapter = caseFolder('resized and saved');
    writeFile(join(adapter, 'vocab.txt'), 'a\nb\n');
    const out = join(scratch(), 'out');
    await mergeInto(out, stepOf('linear', undefined, [`${llama}+${adapter}`]));
    expect(readJson(join(out, 'config.json'))).toEqual({ ...bases.llama.config, vocab_size: 12 });
    expect(readVocabulary(await openModel(out))).toEqual(['a', 'b']);
  });

  test('quantizing gives the same codes as for the folded model', async () => {
    const reference = `${llama}+${caseFolder('plain')}`;
    const view = await openModel(reference);
    const tensors = view.tensors.map((each) => [each.name, tensor(valuesOf(each), each.shape)]);
    const folded = modelFolder('folded', Object.fromEntries(tensors), {
      'config.json': bases.llama.config,
    });
    const codesOf = async (model) => {
      const out = join(scratch(), 'out');
      const recipe = { weightsmith: 1, steps: [{ quantize: { model, method: 'rtn' } }] };
      await runRecipe({ recipe, out, force: false }, context);
      return Object.values(readSafetensors(join(out, 'model.safetensors')).tensors).map(
        ({ values }) => values,
      );
    };
    expect(await codesOf(reference)).toEqual(await codesOf(folded));
  });

  test('diff applies an adapter to the base, or else to the other model', async () => {
    const [plain, other] = [caseFolder('plain'), caseFolder('one layer')];
    const changed = async (request) =>
      (await diffModels(request, context)).tensors
        .filter(({ maxDifference }) => maxDifference > 0)
        .map(({ name }) => name);
    const value = ['model.layers.1.self_attn.v_proj.weight'];
    expect(await changed({ a: other, b: llama })).toEqual(value);
    expect(await changed({ a: llama, b: other })).toEqual(value);
    expect(await changed({ a: `${llama}+${plain}`, b: plain })).toEqual([]);
    expect(await changed({ a: plain, b: other, base: llama })).toHaveLength(14);
    expect(await changed({ a: plain, b: other })).toEqual(
      ['A', 'B'].map(
        (factor) => `base_model.model.model.layers.1.self_attn.v_proj.lora_${factor}.weight`,
      ),
    );
  });

  test('inspecting lists an adapter as it is stored, and describes it', async () => {
    const lost = summarize(await openAsStored(caseFolder('rslora')));
    expect(lost.tensorCount).toBe(8);
    expect(lost.adapter).toMatchObject({
      rank: 2,
      alpha: 3,
      features: ['rsLoRA'],
      targets: ['up_proj', 'q_proj'],
      base: 'example/base',
      appliedPath: undefined,
    });
    const adapter = caseFolder('plain', { base_model_name_or_path: llama });
    const view = await openAsStored(
      summarize(await openAsStored(adapter)).adapter?.appliedPath ?? '',
    );
    expectAdapted(view);
    expect(summarize(view).adapter?.applied).toBe(true);
    const [first, second] = describeModels([
      join(llama, 'model.safetensors'),
      join(adapter, 'adapter_model.safetensors'),
    ]).sort((a) => (a.adapter ? 1 : -1));
    expect([first.adapter, second.adapter, second.family]).toEqual([undefined, true, first.family]);
    writeFile(join(adapter, 'adapter_config.json'), '{');
    expect(summarize(await openAsStored(adapter)).adapter?.description).toMatch(/not valid JSON/);
  });

  test('a classifier adapter makes a classifier of a bare encoder', async () => {
    const view = await openModel(`${baseFolder('bert')}+${caseFolder('classifier')}`);
    expect(view.config?.architectures).toEqual(['BertForSequenceClassification']);
    expect(view.byName.has('bert.pooler.dense.weight')).toBe(true);
    expect(buildNetwork(view)).toMatchObject({ task: 'classification', outputShape: ['batch', 3] });
  });
});

describe('refusals', () => {
  test.each([
    [{ peft_type: 'IA3' }, /peft_type is "IA3"/],
    [{ init_lora_weights: 'pissa_niter_4' }, /changes the base/],
    [{ layer_replication: [[0, 2]] }, /repeats layers/],
    [{ trainable_token_indices: [1] }, /single rows/],
    [{ use_something_new: true }, /use_something_new/],
    [{ r: 4 }, /rank 2 and 2, and the config gives it 4/],
    [{ lora_alpha: 'many' }, /"lora_alpha" cannot be "many"/],
    [{ use_dora: true }, /no magnitude/],
    [{ exclude_modules: ['q_proj'] }, /does not target it/],
    [
      {
        layers_to_transform: 0,
        target_modules: [
          'q_proj',
          'k_proj',
          'v_proj',
          'o_proj',
          'up_proj',
          'down_proj',
          'gate_proj',
        ],
      },
      /layers\.1.*does not target it/,
    ],
    [{ alpha_pattern: { '(': 1 } }, /not a regular expression/],
    [{ alpha_pattern: { '((.*)*)*!': 1 } }, /take too long/],
  ])('%o', async (changes, cause) => {
    expect(await refusal(openModel(`${llama}+${caseFolder('plain', changes)}`))).toMatch(cause);
  });

  test('tensors and bases that do not fit', async () => {
    const base = modelFile({ 'w.weight': matrix(2, 3, 0) });
    const factors = { 'w.lora_A.weight': matrix(1, 3, 1), 'w.lora_B.weight': matrix(2, 1, 2) };
    const tried = (tensors, onto = base) =>
      refusal(openModel(`${onto}+${adapterFolder(tensors, { r: 1 })}`));
    expect(await tried({ ...factors, 'w.lora_A.weight': matrix(1, 4, 1) })).toMatch(
      /does not fit.*F32 2 × 3/,
    );
    expect(await tried({ ...factors, 'w.extra': [1] })).toMatch(/no tensor "w.extra"/);
    expect(await tried({ 'w.lora_A.weight': matrix(1, 3, 1) })).toMatch(
      /lacks one of its two factors/,
    );
    expect(await tried(factors, llama)).toMatch(/no tensor "w.weight"/);
    expect(await tried(factors, modelFile({ 'w.qweight': [1] }))).toMatch(/quantized/);
    expect(await refusal(openModel(`${base}+${llama}`))).toMatch(/not a PEFT adapter/);

    const pickled = adapterFolder(factors);
    rmSync(join(pickled, 'adapter_model.safetensors'));
    writeFile(join(pickled, 'adapter_model.bin'), 'PK');
    expect(await refusal(openModel(`${base}+${pickled}`))).toMatch(/pickle/);
  });
});
