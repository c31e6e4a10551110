import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { reviewRecipe } from '../../src/jobs/recipe/language/review';
import { completeRecipe, hoverInRecipe } from '../../src/jobs/recipe/language/suggest';
import { looksLikeRecipe } from '../../src/protocol/language';
import { family } from './support';

const TIES = 'merge_method: ties\nbase_model: base\nmodels:\n  - model: a\n';
const OURS = 'weightsmith: 1\nsteps:\n  - merge:\n      method: ties\n';

/** The bar in `text` is the cursor. */
function complete(text) {
  return completeRecipe(text.replace('|', ''), join(family(), 'recipe.yml'), text.indexOf('|'));
}

describe('completion', () => {
  test.each([
    ['|', ['merge_method'], []],
    [`${TIES}|`, ['dtype', 'tokenizer'], ['models', 'weight']],
    [`${TIES}dt|\n`, ['dtype'], []],
    ['merge_method: |', ['slerp', 'ace'], ['rtn']],
    ['merge_method: da|re\nmodels:', ['dare_ties'], []],
    [`${TIES}dtype: |`, ['bfloat16'], ['ties']],
    [`${TIES}    |`, ['parameters'], ['model', 'dtype']],
    [`${TIES}    parameters:\n      |\ndtype: float16`, ['weight', 'density'], ['lambda']],
    [`${TIES}    parameters: { weight: 1, | }`, ['density'], ['weight']],
    [`${TIES}parameters:\n  normalize: |`, ['true', 'false'], []],
    [`${TIES}parameters:\n  lambda:\n    - |`, ['filter', 'value'], []],
    [`${TIES}  - model: |`, ['a', 'b'], []],
    [`${TIES}  - model: base+|`, ['base+a'], ['a']],
    [`${TIES}tokenizer_source: |`, ['union', 'base', 'a'], []],
    ['merge_method: slerp\nslices:\n  - sources:\n      - |', ['model', 'layer_range'], []],
    [`${OURS}      experts:\n        - |`, ['model', 'fisher', 'a'], []],
    [`${OURS}  - quantize:\n      method: |`, ['gptq'], ['ties']],
    [
      `${OURS}  - quantize:\n      method: rtn\n      parameters:\n        |`,
      ['bits'],
      ['density'],
    ],
    [`${TIES}dtype: |`.replaceAll('\n', '\r\n'), ['float16'], []],
  ])('%j', (text, offered, withheld) => {
    const labels = complete(text).items.map(({ label }) => label);
    expect(labels).toEqual(expect.arrayContaining(offered));
    expect(labels.filter((label) => withheld.includes(label))).toEqual([]);
  });

  test('replaces the word, adds what the key still needs, and keeps out of comments', () => {
    const insertFor = (text, key) => complete(text).items.find(({ label }) => label === key).insert;
    expect(complete('merge_method: da|re').range).toEqual([14, 18]);
    expect([insertFor('mo|', 'models'), insertFor('mo|: []', 'models')]).toEqual([
      'models:\n  - ',
      'models',
    ]);
    expect(complete(`${TIES}# so|`)).toBeNull();
  });
});

test('hover explains a key, a method, and a parameter with its range and default', () => {
  const text = `${TIES}    parameters: { density: 0.5 }`;
  const hover = (word) => hoverInRecipe(text, text.indexOf(word) + 1);
  expect(hover('base_model').help).toMatch(/fine-tuned from/);
  expect(hover('ties')).toMatchObject({
    detail: 'TIES',
    help: expect.stringMatching(/elects a sign/),
  });
  expect(hover('density').detail).toBe('a number, at least 0 and at most 1; by default 1');
  expect(hover('0.5')).toBeNull();
});

describe('diagnostics', () => {
  async function review(text, withModels = true) {
    const { diagnostics, summary } = await reviewRecipe(
      text,
      join(family(), 'recipe.yml'),
      withModels,
    );
    return {
      summary,
      found: diagnostics.map(({ range, ...rest }) => ({ at: text.slice(...range), ...rest })),
    };
  }

  test('a sound recipe has none, and says what it would do', async () => {
    expect(await review(TIES)).toEqual({ found: [], summary: 'TIES of 1 expert · 46 weights' });
  });

  test('of two models with a parameter, the one at fault is underlined', async () => {
    const { found } = await review(`merge_method: della
base_model: base
models:
  - { model: a, parameters: { epsilon: 0.1 } }
  - { model: b, parameters: { epsilon: 0.4 } }
parameters: { density: 0.7 }`);
    expect(found).toMatchObject([{ at: '0.4' }]);
  });

  test('all mistakes in the text are underlined at once', async () => {
    const { found } = await review(
      `${TIES}    parameters: { densty: 1, density: [1, 7] }\ndtyp: float16`,
    );
    expect(found.map(({ at, correction }) => [at, correction])).toEqual([
      ['dtyp', 'dtype'],
      ['densty', 'density'],
      ['7', undefined],
    ]);
  });

  test('every missing model is underlined, but only where models may be opened', async () => {
    const text = `${TIES}  - model: no/such-model\n  - model: gone`;
    expect((await review(text)).found).toMatchObject([
      { at: 'no/such-model', message: expect.stringMatching(/hf download no\/such-model/) },
      { at: 'gone' },
    ]);
    expect((await review(text, false)).found).toEqual([]);
  });

  test("the planner's errors and warnings are placed where they arise", async () => {
    const slice = (end) => `  - sources:\n      - model: a\n        layer_range: [0, ${end}]\n`;
    const text = `merge_method: passthrough\nslices:\n${slice(2)}${slice(9)}`;
    const { diagnostics } = await reviewRecipe(text, join(family(), 'recipe.yml'), true);
    expect(diagnostics[0].range[0]).toBe(text.lastIndexOf('sources'));
    expect(
      (await review(`${TIES}parameters: { lambda: [{ filter: atn, value: 2 }] }`)).found,
    ).toMatchObject([{ at: 'atn', severity: 'warning' }]);
  });
});

test('other YAML files are left alone', () => {
  expect(
    [TIES, OURS, 'slices:\n  - sources:\n    - layer_range: [0, 1]'].map(looksLikeRecipe),
  ).toEqual([true, true, true]);
  expect(
    ['version: 2\nmodels:\n  - name: orders', 'jobs:\n  merge_method: squash'].map(looksLikeRecipe),
  ).toEqual([false, false]);
});
