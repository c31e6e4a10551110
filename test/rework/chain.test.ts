// Recipes of several steps, and sparsity in a quantization plan.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { previewQuantization } from '../../src/jobs/quantize/preview';
import { parseRecipe } from '../../src/jobs/recipe/parse';
import { checkRecipe, runRecipe } from '../../src/jobs/run';
import { storedComparison } from '../../src/jobs/stored';
import { context, refusal } from '../support/engine';
import { distance, naiveRounding, quantize, sample } from '../support/quantize';
import { listing, scratch } from '../support/scratch';
import { CNN, expectToResume, rework, VIT, weightsIn } from './support';

const run = (steps, how = {}, out = join(scratch(), 'out')) =>
  runRecipe(
    { recipe: { weightsmith: 1, steps }, out, force: false, ...how },
    { ...context, ...how },
  );
const FAST = { latency: false, test_samples: 50 };
const SHORT = { ...FAST, steps: 8, batch_size: 16, samples: 40 };
const prune = {
  method: 'magnitude',
  model: VIT.model,
  parameters: { ...FAST, pattern: 'channels' },
};
const distill = { method: 'kd', data: VIT.data, parameters: SHORT };

test('prune, distill, quantize and evaluate give what the commands give one after the other', async () => {
  const steps = [
    { prune },
    { distill },
    { quantize: { method: 'rtn', parameters: FAST } },
    { evaluate: { data: VIT.data, against: VIT.model, parameters: { samples: 100 } } },
  ];
  const chained = await expectToResume((how) => run(steps, how));
  const pruned = await rework('prune', 'magnitude', prune, prune.parameters);
  const student = await rework('distill', 'kd', { ...VIT, student: pruned.output }, SHORT);
  const rounded = await quantize('out', { model: student.output });
  expect(chained.layers).toEqual(rounded.layers);
  expect(chained.earlier[1].accuracy).toEqual(student.accuracy);
  expect([chained.earlier[1].model, chained.earlier[1].student, chained.model]).toEqual([
    student.model,
    'the pruned model',
    'the student',
  ]);
  expect(chained.evaluations[0].tasks[0]).toMatchObject({
    samples: 100,
    expert: expect.any(Number),
  });
  expect(listing(join(chained.output, '..')).filter((name) => !name.includes('/'))).toEqual([
    'out',
  ]);

  const recipe = join(chained.output, 'weightsmith-recipe.yaml');
  expect(parseRecipe(readFileSync(recipe, 'utf8'), recipe).steps.flatMap(Object.keys)).toEqual(
    steps.flatMap(Object.keys),
  );
  const stored = await storedComparison(chained.output);
  expect(stored.references.map(({ label }) => label)).toEqual(['faded']);
  expect(stored.report.earlier.map(({ kind }) => kind)).toEqual(['prune', 'distill']);
});

test('a merge can be pruned, and can be the student of a teacher that is named', async () => {
  const merge = {
    method: 'linear',
    experts: ['faded', 'noisy'].map((name) => ({ model: sample(name).model })),
  };
  const pruned = await run([{ merge }, { prune: { method: 'magnitude' } }]);
  expect(pruned).toMatchObject({ model: 'the merge', after: { sparsity: expect.closeTo(0.5, 1) } });
  const taught = await run([{ merge }, { distill: { ...distill, model: VIT.model } }]);
  expect(taught).toMatchObject({ student: 'the merge', format: 'safetensors' });
});

test.each([
  [/Its steps are quantize, prune/, [{ quantize: { method: 'rtn', model: VIT.model } }, { prune }]],
  [/the result of the prune step would be lost/, [{ prune }, { prune }]],
  [
    /both a teacher and a student/,
    [{ prune }, { distill: { ...distill, model: VIT.model, student: VIT.model } }],
  ],
  [/"steps": "0"/, [{ prune }, { distill: { ...distill, parameters: { steps: 0 } } }]],
  [
    /An earlier step makes an ONNX graph/,
    [{ prune }, { quantize: { method: 'rtn' } }],
    'out.safetensors',
  ],
])('a chain is checked to its end before any work: %s', async (message, steps, out) => {
  expect(await refusal(checkRecipe({ weightsmith: 1, steps }, context, out))).toMatch(message);
});

test('a plan zeroes the smallest weights of its layers before it rounds them', async () => {
  const step = {
    model: VIT.model,
    layers: [
      { match: '*.query', sparsity: 0.875 },
      { match: '*.key', sparsity: 0 },
    ],
  };
  const parameters = { format: 'float', sparsity: 0.5, bits: 4 };
  const report = await quantize('out', step, parameters);
  const preview = await previewQuantization(
    { step: { ...step, method: 'rtn', parameters } },
    context,
  );
  const [source, written] = [await weightsIn(VIT.model), await weightsIn(report.output)];
  for (const [end, sparsity] of Object.entries({
    query: 0.875,
    key: 0,
    value: 0.5,
    classifier: 0,
  })) {
    const at = report.layers.findIndex(({ module }) => module.endsWith(end));
    const { name, shape, error } = report.layers[at];
    const least = source[name].map(Math.abs).sort()[sparsity * source[name].length];
    const thinned = source[name].map((x) => (Math.abs(x) < least ? 0 : x));
    expect(distance(written[name], naiveRounding(thinned, shape, 0, { bits: 4 }))).toBeLessThan(
      1e-6,
    );
    for (const found of [error, preview.layers[at].error])
      expect(found).toBeCloseTo(distance(written[name], source[name]), 4);
  }
  expect(report.compressedBytes).toBeLessThan(report.bytes / 3);
});

test('a layer with a sparsity is rounded plainly, and PSGD keeps its own meaning of the word', async () => {
  const layersOf = async (method, parameters, layers?) =>
    (await previewQuantization({ step: { ...CNN, method, parameters, layers } }, context)).layers;
  const [first, second] = await layersOf('gptq', {}, [{ match: 'stem', sparsity: 0.5 }]);
  expect([first.settings.method, second.settings.method]).toEqual(['rtn', 'gptq']);
  expect(first.adjusted).toMatch(/would not keep a sparsity/);
  for (const { settings } of await layersOf('psgd', { target: 'zero', sparsity: 0.5 }))
    expect([settings.method, settings.sparsity]).toEqual(['psgd', undefined]);
});
