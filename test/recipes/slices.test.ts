import { join } from 'node:path';
import { expect, test } from 'vitest';
import { refusal } from '../support/engine';
import { writeFile } from '../support/scratch';
import { family, run, runFile } from './support';

/** Each slice is a list of "model first end", with any further fields after it. */
function recipe(method, slices, rest = '') {
  const source = (text) =>
    text.replace(/^(\w+) (\d+) (\d+)(.*)$/, '{ model: $1, layer_range: [$2, $3]$4 }');
  const lines = slices.map((sources) => `  - sources: [${sources.map(source)}]`);
  return [`merge_method: ${method}`, 'slices:', ...lines, rest].join('\n');
}

test('passthrough stacks the ranges, with the ends of the first and the last model', async () => {
  const { layers, outer, config, report } = await run(
    recipe('passthrough', [['a 0 3'], ['a 1 3'], ['b 4 6']]),
    family({ b: { layers: 6, prefix: '' } }),
  );
  expect(layers()).toEqual([100, 101, 102, 101, 102, 204, 205]);
  expect(outer).toEqual([150, 260, 270]);
  expect(config.num_hidden_layers).toBe(7);
  expect(config.layer_types).toEqual(layers().map((mark) => `kind ${mark}`));
  expect(report.charts[0].series[1]).toMatchObject({
    label: 'b',
    points: [
      [5, 4],
      [6, 5],
    ],
  });
});

test("a source's filter goes by its own layer numbers, and its gradient by the slice", async () => {
  const scaled = (scale) => [`a 2 4, parameters: { scale: ${scale} }`];
  const { layers } = await run(
    recipe('passthrough', [
      scaled('[{ filter: layers.3., value: 0 }, { value: 1 }]'),
      scaled('[1, 2]'),
    ]),
  );
  expect(layers()).toEqual([102, 0, 102, 206]);
});

test('each slice merges its own sources, and wins are counted for the right expert', async () => {
  const { layers, outer, report } = await run(
    recipe(
      'task_arithmetic',
      [['base 0 1', 'a 0 1'], ['base 1 2'], ['b 2 3', 'base 2 3', 'a 3 4'], ['b 3 4', 'base 3 4']],
      'base_model: base\nparameters: { weight: 0.5 }',
    ),
  );
  expect(layers()).toEqual([50, 1, 2 + 100 + 50.5, 103]);
  expect(outer).toEqual([100, 160, 170]);
  const wins = (layer) => report.tensors.find(({ name }) => name.includes(`layers.${layer}`)).wins;
  expect([0, 1, 2, 3].map(wins)).toEqual([
    [1, 0],
    [0, 0],
    [0, 1],
    [0, 1],
  ]);
});

test('a slice may have its own base and parameters, and its recorded recipe runs again', async () => {
  const first = await run(`merge_method: task_arithmetic
base_model: base
slices:
  - sources: [{ model: base, layer_range: [0, 2] }, { model: a, layer_range: [0, 2] }]
  - sources: [{ model: a, layer_range: [2, 4] }, { model: b, layer_range: [2, 4] }]
    base_model: a
    parameters: { weight: 0.1 }
parameters: { weight: 0.5 }`);
  expect(first.layers()).toEqual([50, 51, 112, 113]);
  expect((await runFile(join(first.out, 'weightsmith-recipe.yaml'))).layers()).toEqual(
    first.layers(),
  );
});

test('a tied model lends its embedding as the head, and an untied one unties the output', async () => {
  const folder = family({ a: { head: false } });
  const lent = await run(recipe('passthrough', [['b 0 1'], ['a 0 1']]), folder);
  expect(lent.outer).toEqual([250, 160, 150]);
  const untied = await run(recipe('passthrough', [['a 0 1'], ['b 0 1']]), folder);
  expect([untied.outer, untied.config.tie_word_embeddings]).toEqual([[150, 260, 270], false]);
  expect(
    (await run(recipe('passthrough', [['a 0 1'], ['a 0 1']]), folder)).outer[2],
  ).toBeUndefined();
});

test.each([
  [recipe('linear', [['a 0 2', 'b 0 3']]), {}, /Slice 1: Its sources have 2 and 3 layers/],
  [recipe('passthrough', [['a 0 2'], ['b 2 5']]), {}, /Slice 2: .*ends at 5, and b has 4 layers/],
  [recipe('passthrough', [['a 2 2']]), {}, /line 3: .*end to be after the start/],
  [
    recipe('passthrough', [['a 0 2', 'b 0 2']]),
    {},
    /Slice 1: passthrough merges exactly 1 model, not 2/,
  ],
  [recipe('linear', [['a 0 2', 'a 2 4']]), {}, /a is its source twice/],
  [
    recipe('ties', [['a 0 2', 'b 0 2']], 'base_model: base'),
    {},
    /needs the base among its sources/,
  ],
  [
    recipe('passthrough', [['a 0 2'], ['b 0 2']]),
    { b: { width: 3 } },
    /layers do not fit.*2 × 3, not 2 × 2/,
  ],
  [
    recipe('passthrough', [['a 0 2'], ['b 0 2']]),
    { b: { tokens: 4 } },
    /3 tokens.*head of 4.*tokenizer/,
  ],
  [recipe('passthrough', [['a 0 2']], 'models: [{ model: a }]'), {}, /either "models" or "slices"/],
])('slices that cannot be stacked are refused: %#', async (text, models, message) => {
  expect(await refusal(() => run(text, family(models)))).toMatch(message);
});

test('lists of layer numbers in the config follow their layers', async () => {
  const folder = family();
  writeFile(join(folder, 'a', 'config.json'), '{"num_hidden_layers": 4, "moe_layers": [1, 3]}');
  const { config } = await run(recipe('passthrough', [['a 0 2'], ['a 1 4']]), folder);
  expect(config.moe_layers).toEqual([1, 2, 4]);
});

test("an embedding that the base's tokenizer does not fit is refused", async () => {
  const text = recipe('passthrough', [['a 0 4']], 'base_model: base');
  expect(await refusal(run(text, family({ a: { tokens: 5 } })))).toMatch(
    /embedding of 5 tokens, and base a config and a tokenizer of 3/,
  );
});
