import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { resolveReference } from '../../src/checkpoint/reference';
import { parseRecipe } from '../../src/jobs/recipe/parse';
import { refusal } from '../support/engine';
import { scratch, writeFile } from '../support/scratch';
import { family, run, writeModel } from './support';

afterEach(() => vi.unstubAllEnvs());

function hubCache() {
  const cache = scratch();
  vi.stubEnv('HF_HUB_CACHE', cache);
  for (const [reference, commit, mark] of [
    ['main', 'c1', 300],
    ['v2', 'c2', 400],
  ]) {
    writeFile(join(cache, 'models--org--tuned', 'refs', reference), commit);
    writeModel(join(cache, 'models--org--tuned', 'snapshots', commit), mark);
  }
  return cache;
}

const copyOf = (model) => `merge_method: passthrough\nmodels:\n  - model: ${model}`;

test('a hub name is its snapshot in the cache, by branch or by commit', async () => {
  const cache = hubCache();
  const { layers, report } = await run(copyOf('org/tuned'));
  expect([layers()[0], report.experts[0].name]).toEqual([300, 'tuned']);
  expect(report.recipe.steps[0].merge.experts[0].model).toBe(
    join(cache, 'models--org--tuned', 'snapshots', 'c1'),
  );
  for (const revision of ['v2', 'c2'])
    expect((await run(copyOf(`org/tuned@${revision}`))).layers()[0]).toBe(400);
});

test('a folder of that name comes before the cache', async () => {
  hubCache();
  const folder = family();
  writeModel(join(folder, 'org', 'tuned'), 500);
  expect((await run(copyOf('org/tuned'), folder)).layers()[0]).toBe(500);
});

test('a name that is not in the cache gives the command that downloads it', async () => {
  hubCache();
  expect(await refusal(() => run(copyOf('org/other@v3')))).toMatch(
    /hf download org\/other --revision v3$/,
  );
  expect(await refusal(() => run(copyOf('a/other')))).not.toMatch(/download/);
});

test('a plus parts a model from its adapter, unless it belongs to a name', () => {
  const folder = scratch();
  for (const name of ['c++', 'lora']) writeFile(join(folder, name, 'config.json'), '{}');
  expect(resolveReference('c++', [folder])).toBe(join(folder, 'c++'));
  expect(resolveReference('c+++lora', [folder])).toBe(
    `${join(folder, 'c++')}+${join(folder, 'lora')}`,
  );
  expect(resolveReference('org/model+org/lora', [folder])).toBe('org/model+org/lora');
});

test('the long form that mergekit writes names the same models', () => {
  const text = `${copyOf('{ model: { path: org/a, revision: v2 }, lora: org/l }')}\nbase_model: null\ndtype: torch.float16`;
  expect(parseRecipe(text, 'recipe.yml').steps[0].merge).toMatchObject({
    experts: [{ model: 'org/a@v2+org/l' }],
    parameters: { out_dtype: 'float16' },
  });
});
