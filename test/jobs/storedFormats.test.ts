// The files in fixtures/version-1 were written at format version 1. Never regenerate them:
// every later release has to open them as they are.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { storedComparison } from '../../src/jobs/stored';
import { readRecipe } from '../../src/jobs/recipe/read';
import { routeExamples } from '../../src/jobs/bundle/route';
import { diffModels } from '../../src/jobs/diff';
import { runRecipe } from '../../src/jobs/run';
import { evaluateModel } from '../../src/jobs/running/evaluate';
import { learn } from '../learned/support';
import { context, merge, refusal, vectorStep } from '../support/engine';
import { readSafetensors, writeSafetensors } from '../support/safetensors';
import { fixture, readJson, scratch, writeFile } from '../support/scratch';

const frozen = (...parts) => fixture('version-1', ...parts);

test('a recipe with Fisher files still gives the weights and the counts that it gave', async () => {
  const { tensors, report } = await merge(readRecipe(frozen('recipe.yaml')).steps[0].merge);
  const then = readSafetensors(frozen('merged', 'model.safetensors')).tensors;
  expect(tensors['h.0.fc.weight'].values).toEqual(then['h.0.fc.weight'].values);
  expect(report.tensors).toMatchObject(
    readJson(frozen('merged', 'weightsmith-report.json')).tensors,
  );
});

test('the recipe in a merged folder opens', () => {
  expect(readRecipe(frozen('merged', 'weightsmith-recipe.yaml'))).toMatchObject({
    seed: 1,
    steps: [
      {
        merge: {
          method: 'fisher_median',
          experts: [{ name: 'first' }, {}],
          parameters: { lambda: 0.5 },
        },
      },
    ],
  });
});

test('a merged model opens with its recipe and its report', async () => {
  expect(await storedComparison(frozen('merged'))).toMatchObject({
    base: '/models/base.safetensors',
    references: [{ label: 'first', path: '/models/a.safetensors' }, { label: 'b' }],
    report: {
      method: 'fisher_median',
      conflictRate: 0.5,
      charts: [{ kind: 'heatmap' }, { kind: 'heatmap' }, { kind: 'bars' }],
    },
  });
});

test('a report or a Fisher file of a later version asks for an update', async () => {
  const folder = scratch();
  cpSync(frozen('merged'), folder, { recursive: true });
  const report = join(folder, 'weightsmith-report.json');
  writeFile(report, JSON.stringify({ ...readJson(report), weightsmith: 1000 }));
  expect(await refusal(storedComparison(folder))).toMatch(/newer Weightsmith/);

  const step = vectorStep('fisher_median', { base: [0], experts: [[1]], fisher: [[1]] });
  writeSafetensors(step.experts[0].fisher, { w: [1] }, { 'weightsmith.fisher': '1000' });
  expect(await refusal(merge(step))).toMatch(/newer Weightsmith/);
});

test('a plan still gives the codes that it gave', async () => {
  const recipe = readRecipe(frozen('quantized', 'plan.quantize.yaml'));
  const { output } = await runRecipe(
    { recipe, out: join(scratch(), 'q.safetensors'), force: false },
    context,
  );
  const [now, then] = [output, frozen('quantized', 'packed.safetensors')].map(
    (path) => readSafetensors(path).tensors,
  );
  for (const name of Object.keys(then)) expect(now[name].values, name).toEqual(then[name].values);
});

test('quantized models open, and line up with their originals', async () => {
  const errorsOf = async (a, b) => {
    const { tensors } = await diffModels(
      { a: frozen('quantized', a), b: frozen('quantized', b) },
      context,
    );
    return Object.fromEntries(tensors.map(({ name, relativeError }) => [name, relativeError]));
  };
  const { references, report } = await storedComparison(frozen('quantized', 'graph'));
  expect(references).toMatchObject([{ path: '/models/float.onnx' }]);
  expect(await errorsOf('graph', 'float.onnx')).toEqual(
    Object.fromEntries(report.layers.map(({ name, error }) => [name, expect.closeTo(error, 5)])),
  );
  const packed = await errorsOf('packed.safetensors', 'float.safetensors');
  expect(packed['a.weight']).toBeLessThan(0.15);
  expect(packed['b.weight']).toBeLessThan(0.02);
});

test('a recipe with slices, filters, an adapter and a seed still gives the weights that it gave', async () => {
  const out = join(scratch(), 'out.safetensors');
  await runRecipe(
    { recipe: readRecipe(frozen('sliced', 'recipe.yaml')), out, force: false },
    context,
  );
  const [now, then] = [out, frozen('sliced', 'merged.safetensors')].map(
    (path) => readSafetensors(path).tensors,
  );
  expect(Object.keys(now)).toEqual(Object.keys(then));
  for (const name of Object.keys(then)) expect(now[name].values, name).toEqual(then[name].values);
});

test('a bundle still routes and answers as it did', async () => {
  const { examples } = await routeExamples(
    { bundle: frozen('learned', 'mass'), data: frozen('learned', 'a.safetensors') },
    context,
  );
  expect(examples).toMatchObject(
    readJson(frozen('learned', 'routes.json')).map(({ selected, answer, residuals }) => ({
      selected,
      answer,
      residuals: residuals.map((value) => expect.closeTo(value, 4)),
    })),
  );
});

test.each([
  ['fda', { anchors: 4, steps: 3, lambda: 0.5 }],
  ['tak_retrofit', { beta: 1, lambda: 0.5 }],
])('the parts that %s wrote still give the model that they gave', async (method, parameters) => {
  const experts = ['a', 'b'].map((name) => ({
    model: frozen('learned', `${name}.onnx`),
    data: frozen('learned', `${name}.safetensors`),
  }));
  const reuse = frozen('learned', method);
  const base = frozen('learned', 'base.onnx');
  const { output } = await learn(method, base, experts, { ...parameters, reuse });
  expect((await diffModels({ a: output, b: reuse }, context)).overall.relativeError).toBeLessThan(
    1e-5,
  );
});

test('an extracted adapter still gives its fine-tune', async () => {
  const [base, adapter, tuned] = ['base.safetensors', 'adapter', 'tuned.safetensors'].map((name) =>
    frozen('sliced', name),
  );
  const { overall } = await diffModels({ a: `${base}+${adapter}`, b: tuned }, context);
  expect(overall.relativeError).toBeLessThan(1e-6);
});

test('packed signs still read as their weights, and images that were made still open as data', async () => {
  const [float, signs, data] = ['float.onnx', 'signs.onnx', 'images.safetensors'].map((name) =>
    frozen('signs', name),
  );
  expect((await diffModels({ a: signs, b: float }, context)).overall.relativeError).toBeCloseTo(
    0.29787,
    4,
  );
  expect(
    (await evaluateModel({ model: signs, against: float, data }, context)).tasks[0].samples,
  ).toBe(16);
});
