import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseRecipe } from '../../src/jobs/recipe/parse';
import { resolvePaths } from '../../src/jobs/recipe/paths';
import { readRecipe } from '../../src/jobs/recipe/read';
import { recipeText } from '../../src/jobs/recipe/text';
import { mergeRecipe } from '../../src/protocol/recipe';
import { refusal } from '../support/engine';
import { scratch, writeFile } from '../support/scratch';

const OURS = `weightsmith: 1
steps:
  - merge:
      method: ties
      base: base
      experts:
        - café
        - model: b
          parameters: { weight: 2 }
      parameters:
        density: 0.5
`;

const MERGEKIT = `merge_method: ties
base_model: base
models:
  - model: base
  - model: a
    parameters:
      density: 0.5
parameters:
  normalize: true
  int8_mask: true
dtype: bfloat16
`;

const stepIn = (text) => parseRecipe(text, 'recipe.yaml').steps[0].merge;

test('ours is read from YAML or JSON, and survives being written', () => {
  const step = {
    method: 'ties',
    base: 'base',
    experts: [{ model: 'café' }, { model: 'b', parameters: { weight: 2 } }],
    parameters: { density: 0.5 },
  };
  expect(stepIn(OURS)).toEqual(step);
  const recipe = mergeRecipe(
    { ...step, base: '007', parameters: { head: 'true', weight: '1,2' } },
    3,
  );
  expect(parseRecipe(recipeText(recipe), 'recipe.yaml')).toEqual(recipe);
  expect(parseRecipe(JSON.stringify(recipe), 'recipe.json')).toEqual(recipe);
});

test("mergekit's base is no expert, and its dtype is the output's", () => {
  expect(stepIn(MERGEKIT)).toEqual({
    method: 'ties',
    base: 'base',
    experts: [{ model: 'a', parameters: { density: 0.5 } }],
    parameters: { normalize: true, out_dtype: 'bfloat16', untie: true },
  });
  expect(stepIn(`${MERGEKIT}out_dtype: float16`).parameters.out_dtype).toBe('float16');
});

test.each([
  ['UTF-8 with a byte order mark', Buffer.from(`\ufeff${OURS}`)],
  ['CRLF', Buffer.from(OURS.replaceAll('\n', '\r\n'))],
  ['UTF-16 with a byte order mark', Buffer.from(`\ufeff${OURS}`, 'utf16le')],
  ['UTF-16 without one', Buffer.from(OURS, 'utf16le')],
  ['big-endian UTF-16', Buffer.from(`\ufeff${OURS}`, 'utf16le').swap16()],
  ['Windows-1252', Buffer.from(OURS, 'latin1')],
])('a file in %s is read', (_, bytes) => {
  const folder = scratch();
  const [{ merge }] = readRecipe(writeFile(join(folder, 'recipe.yaml'), bytes)).steps;
  expect([merge.experts[0].model, merge.parameters]).toEqual([
    join(folder, 'café'),
    { density: 0.5 },
  ]);
});

test('a path is looked for beside the recipe, then in the working folder', () => {
  const [near, far] = [scratch(), scratch()];
  for (const path of [join(near, 'base'), join(far, 'base'), join(far, 'b')]) writeFile(path, '');
  const [{ merge }] = resolvePaths(parseRecipe(OURS, 'recipe.yaml'), [near, far]).steps;
  expect([merge.base, ...merge.experts.map(({ model }) => model)]).toEqual([
    join(near, 'base'),
    join(near, 'café'),
    join(far, 'b'),
  ]);
});

describe('mistakes are named, with their line', () => {
  test.each([
    ['a misspelt key', OURS.replace('method', 'metod'), /line 4: .*Did you mean "method"/],
    [
      'a misspelt key above a list',
      OURS.replace('experts', 'expert'),
      /line 6: .*Did you mean "experts"/,
    ],
    ['a missing key', OURS.replace('model: b', 'name: b'), /line 8: .*model" is missing/],
    ['a wrong type', OURS.replace('base: base', 'base: [x]'), /line 5: .*base" is wrong/],
    ['a repeated key', `${OURS}        density: 1\n`, /line 12: The key "density" is given twice/],
    ['a tab', OURS.replace('      base', '\tbase'), /line 5: It is not valid YAML/],
    ['a lost anchor', OURS.replace('0.5', '*gone'), /not valid YAML/],
    ['a newer version', OURS.replace('1', '2'), /newer Weightsmith/],
    ['an empty file', '', /not a recipe/],
  ])('%s', async (_, text, message) => {
    expect(await refusal(() => stepIn(text))).toMatch(message);
  });
});
