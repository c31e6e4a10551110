import { join } from 'node:path';
import { expect, test } from 'vitest';
import { overrideParameters } from '../../src/jobs/recipe/override';
import { parseRecipe } from '../../src/jobs/recipe/parse';
import { refusal } from '../support/engine';
import { run, runFile } from './support';

/** With expert a alone, layer n of the result is n + 100 * weight. */
const arithmetic = (own, shared = '{}') => `merge_method: task_arithmetic
base_model: base
models:
  - model: a
    parameters: ${own}
parameters: ${shared}
`;

test('a gradient runs from the first layer to the last, and the rest gets its first knot', async () => {
  const { layers, outer, report } = await run(arithmetic('{ weight: [0.5, 2, 0.5] }'));
  expect(layers()).toEqual([50, 151, 152, 53]);
  expect(outer).toEqual([100, 110, 120]);
  expect(report.parameters.weight).toBeUndefined();
  expect(report.tensors.find(({ name }) => name.includes('layers.1')).parameters).toEqual({
    weight: [1.5],
  });
  expect(report.charts.find(({ title }) => title === 'weight by layer').series).toEqual([
    {
      label: 'a',
      points: [
        [0, 0.5],
        [1, 1.5],
        [2, 1.5],
        [3, 0.5],
      ],
    },
  ]);
});

test('the first filter that matches wins, and without one the search goes on outwards', async () => {
  const own = '{ weight: [{ filter: layers.1., value: 0 }, { filter: mlp, value: [0, 3] }] }';
  const { layers, report } = await run(
    arithmetic(own, '{ weight: 0.5, lambda: { filter: q_proj, value: 2 } }'),
  );
  expect(layers()).toEqual([0, 1, 202, 303]);
  expect(layers('self_attn.q_proj')).toEqual([100, 1, 102, 103]);
  expect(
    report.charts.find(({ title }) => title === 'lambda by layer').series.map(({ label }) => label),
  ).toEqual(['mlp', 'self_attn']);
});

test('true and false hold until the next knot', async () => {
  const { layers } = await run(arithmetic('{ weight: 2 }', '{ normalize: [true, false] }'));
  expect(layers()).toEqual([100, 101, 102, 203]);
});

test('a density may fall to 0 along a gradient', async () => {
  const { layers } = await run(
    arithmetic('{ density: [1, 1, 1, 0] }').replace('task_arithmetic', 'ties'),
  );
  expect(layers()).toEqual([100, 101, 102, 3]);
});

test('a filter that matches nothing and a parameter that does nothing are pointed out', async () => {
  const { report } = await run(
    arithmetic(
      '{ density: 0.5, weight: [{ filter: "mlp.*", value: 2 }, { value: 1 }] }',
      '{ int8_mask: true }',
    ),
  );
  expect(report.warnings).toEqual([expect.stringMatching(/filter "mlp.\*" matches no tensor/)]);
  expect(report.notes).toEqual([expect.stringMatching(/makes no use of density/)]);
});

test('the recipe that an output records gives that output again', async () => {
  const first = await run(arithmetic('{ weight: [{ filter: mlp, value: [0, 1] }, { value: 2 }] }'));
  expect((await runFile(join(first.out, 'weightsmith-recipe.yaml'))).report.tensors).toEqual(
    first.report.tensors,
  );
});

test('linear counts a base that has a weight, listed or not', async () => {
  const linear = 'merge_method: linear\nbase_model: base\nmodels: [{ model: a }, { model: b }]\n';
  expect((await run(linear)).layers()[0]).toBe(150);
  const { layers, report } = await run(`${linear}parameters: { weight: 1 }`);
  expect([layers()[0], report.warnings]).toEqual([100, []]);
});

test('--set replaces a gradient at any level', () => {
  const recipe = parseRecipe(
    'merge_method: linear\nslices: [{ parameters: { weight: 2 }, sources: [{ model: a, layer_range: [0, 1], parameters: { weight: [0, 1] } }] }]',
    'recipe.yml',
  );
  overrideParameters(recipe, { weight: 3 });
  expect(JSON.stringify(recipe).match(/"weight":[^,}]+/g)).toEqual(['"weight":3']);
});

test.each([
  [arithmetic('{ wieght: 1 }'), /line 5: There is no parameter "wieght".*Did you mean "weight"/],
  [arithmetic('{ lambda: 1 }'), /line 5: .*move it to the outer "parameters"/],
  [arithmetic('{}', '{ temperature: 1 }'), /line 6: .*nearest valid name is "\w+"/],
  [arithmetic('{ weight: [{ fliter: mlp, value: 1 }] }'), /line 5: .*Did you mean "filter"/],
  [arithmetic('{ weight: [{ filter: mlp }] }'), /line 5: .*value" is missing/],
  [arithmetic('{ weight: [1, much] }'), /line 5: weight: "much" is not allowed/],
  [arithmetic('{ weight: [] }'), /line 5: .*weight" is wrong/],
  [arithmetic('{}', '{ out_dtype: [float16, float32] }'), /out_dtype.*holds for the whole model/],
  [arithmetic('{}').replace('task_arithmetic', 'dare-ties'), /line 1: .*Did you mean "dare_ties"/],
  [
    arithmetic('{}').replace('merge_method', 'merge-method'),
    /line 1: .*Did you mean "merge_method"/,
  ],
  [`${arithmetic('{}')}modules: {}`, /line 7: The key "modules" is not supported/],
  [`${arithmetic('{}')}tokenizer: { sorce: base }`, /line 7: .*Did you mean "source"/],
  [`${arithmetic('{}')}tokenizer: {}\ntokenizer_source: base`, /line 8: .*either "tokenizer" or/],
  [`${arithmetic('{}')}---\nmerge_method: linear`, /several recipes/],
  ['merge_method: linear', /Expected either "models" or "slices"/],
  [
    arithmetic('{ weight: [1, 0] }').replace('task_arithmetic', 'linear'),
    /"weight", at model.layers.3.*sum to 0/,
  ],
])('a mistake is named: %#', async (text, message) => {
  expect(await refusal(() => run(text))).toMatch(message);
});

test("the base's own parameters are not read, and one model may have a density of 0", async () => {
  const { layers } = await run(`merge_method: ties
base_model: base
models:
  - { model: base, parameters: { density: 7, normalize: true } }
  - { model: a, parameters: { density: 0 } }
  - { model: b }
`);
  expect(layers()).toEqual([200, 201, 202, 203]);
});

test('filters that leave a weight unset give a warning', async () => {
  const warningsOf = async (shared) =>
    (await run(arithmetic('{ weight: [{ filter: mlp, value: 0.3 }] }', shared))).report.warnings;
  expect(await warningsOf('{}')).toEqual([expect.stringMatching(/No filter gives weight/)]);
  expect(await warningsOf('{ weight: 0.5 }')).toEqual([]);
});

test('a key that is given twice is named', async () => {
  expect(await refusal(run(`${arithmetic('{}')}base_model: b`))).toMatch(
    /line 7: The key "base_model" is given twice/,
  );
});
