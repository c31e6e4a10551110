// The method "auto", on the sample's models.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { briefOf } from '../../src/jobs/auto/brief';
import { Searcher } from '../../src/jobs/auto/search';
import { readRecipe } from '../../src/jobs/recipe/read';
import { checkRecipe, runRecipe } from '../../src/jobs/run';
import { splitForSearch } from '../../src/jobs/running/split';
import { storedComparison } from '../../src/jobs/stored';
import { CancelledError, InputError } from '../../src/protocol/errors';
import { frontChart } from '../../src/protocol/search';
import { cli } from '../support/cli';
import { context, refusal } from '../support/engine';
import { sample } from '../support/quantize';
import { listing, scratch } from '../support/scratch';
import { fewImages } from './support';

const [CNN, VIT] = [sample('depthwise'), sample('faded')];
const recipeOf = (kind, step, parameters?) => ({
  weightsmith: 1,
  steps: [{ [kind]: { method: 'auto', ...step, parameters } }],
});
const run = (recipe, how = {}, out = join(scratch(), 'out')) =>
  runRecipe({ recipe, out, force: false }, { ...context, ...how });
const chosenIn = ({ search }) => search.entries[search.chosen];

/** `lossOf` stands in for running a candidate. A quantization's size is its bits. */
async function pretend(kind, parameters, lossOf, secondsOf = () => undefined, marginOf = () => 0) {
  const step = { method: 'auto', data: 'd', experts: [{ model: 'e', data: 'd' }], parameters };
  const searcher = new Searcher(briefOf({ kind, step }, false), 0);
  const ran = [];
  await searcher.search({
    async ready({ label, step: { step: own } }) {
      const [loss, bytes] = [
        lossOf(own.method, own.parameters ?? {}),
        1e6 * (own.parameters?.bits ?? 1),
      ];
      if (loss === undefined) return new InputError(label, 'Not for this model.', '');
      const run = async () => (
        ran.push(label),
        {
          loss,
          margin: marginOf(own.parameters),
          bytes,
          divergence: 0,
          samples: 1,
          seconds: 0,
          tuned: {},
        }
      );
      return { bytes, seconds: secondsOf(own.method, own.parameters), run };
    },
  });
  const statusOf = (method) => searcher.entries.find((entry) => entry.method === method)?.status;
  return { ran, statusOf, chosen: searcher.leader.entry.label, standing: searcher.standing };
}

test('for an accuracy goal, each method starts below the smallest model that has met it', async () => {
  const leastBits = { rtn: 5, gptq: 4, genie: 3, mrem: 4 };
  const { ran, chosen, statusOf, standing } = await pretend(
    'quantize',
    { max_loss: 1 },
    (method, { bits }) =>
      method in leastBits ? (bits >= leastBits[method] ? 1 / bits : 9 - bits) : undefined,
  );
  expect(ran.map((label) => /^\w+, bits=\d/.exec(label)[0].replace(', bits=', ' '))).toEqual([
    ...['rtn 8', 'rtn 6', 'rtn 5', 'rtn 4', 'rtn 4', 'rtn 4'],
    ...['gptq 4', 'gptq 3', 'gptq 3', 'genie 3', 'genie 2', 'mrem 2'],
  ]);
  expect([chosen, statusOf('psgd')]).toEqual(['genie, bits=3, embedding_bits=4', 'refused']);
  const front = frontChart(standing).series.find(({ label }) => label === 'Front');
  expect(front.points.map(([bytes]) => bytes / 1e6)).toEqual([2, 3, 4, 5, 6, 8]);
});

test('a candidate that may have met the goal by luck does not count', async () => {
  const marginOf = ({ bits }) => 6 / bits ** 1.2;
  const { chosen } = await pretend('quantize', { max_loss: 1 }, () => 0, undefined, marginOf);
  expect(chosen).toBe('rtn, bits=5');
});

test('for a size goal, each method gets the most bits that fit, and a slow one is not started', async () => {
  const { ran, chosen, statusOf } = await pretend(
    'quantize',
    { size_mb: 3.5, time_budget: 100 },
    (method) => ({ gptq: 2, genie: 1 })[method] ?? 3,
    (method) => (method === 'genie' ? 200 : undefined),
  );
  expect(ran.filter((label) => !/bits=3|bits=2.*|size_mb/.test(label))).toEqual([]);
  expect(ran.filter((label) => /bits=2/.test(label))).toEqual(['tws, bits=2, embedding_bits=4']);
  expect([chosen.split(',')[0], statusOf('genie')]).toEqual(['gptq', 'unfinished']);
});

test('a model too large for the usual training gets a brief one, and what builds on that is listed once', async () => {
  const { ran, standing } = await pretend(
    'distill',
    {},
    (_, { width }) => (width > 0.4 ? 0 : 5),
    (_, { steps }) => (steps === 40 ? 60 : 6000),
  );
  expect(ran.map((label) => /width=([\d.]+), steps=40,/.exec(label)[1])).toEqual([
    '0.75',
    '0.5',
    '0.35',
  ]);
  expect(standing.entries.slice(3).map(({ status }) => status)).toEqual([
    'unfinished',
    'unfinished',
    'dropped',
  ]);
});

test('the relatives of a poor merge are dropped, and one that loses nothing ends the search', async () => {
  const poor = await pretend('merge', {}, (method) => ({ ties: 9, prodistill: 1 })[method] ?? 2);
  expect(['della', 'dare_linear'].map(poor.statusOf)).toEqual(['dropped', 'measured']);
  expect(poor.chosen).toBe('prodistill');
  expect((await pretend('merge', {}, (method) => (method === 'tsv' ? 0 : 5))).ran).toEqual([
    'linear',
    'task_arithmetic',
    'tsv',
  ]);
});

test.each([0, 7])(
  'the examples to learn from, choose by and test on are apart, at seed %d',
  (seed) => {
    const [data, other] = ['package.json', 'README.md'].map((path, at) => ({
      path,
      files: [path],
      size: 101 + at,
    }));
    const [validation, final] = ['validation', 'test'].map((part) =>
      splitForSearch(data, undefined, part, seed),
    );
    expect(final.calibration).toEqual(validation.calibration);
    const all = [final.calibration, validation.test, final.test].flatMap(({ indices }) => indices);
    expect(all.sort((a, b) => a - b)).toEqual([...Array(101).keys()]);
    expect(splitForSearch(data, other, 'validation', seed).test).toMatchObject({
      data,
      indices: { length: 51 },
    });
    expect(splitForSearch(data, other, 'test', seed).test).toMatchObject({
      data: other,
      indices: { length: 102 },
    });
  },
);

test('a quantization is searched live, recorded as a plain recipe, and any point can be made again', async () => {
  const standings = [];
  const onProgress = ({ search }) => search && standings.push(search.entries.length);
  const report = await run(
    recipeOf('quantize', CNN, { bits: 6, granularity: 'tensor', latency: false }),
    { onProgress },
  );
  const measured = report.search.entries.filter(({ status }) => status === 'measured');
  expect(chosenIn(report).loss).toBe(Math.min(...measured.map(({ loss }) => loss)));
  // One scale for a whole depthwise layer ruins plain rounding.
  expect(measured[0].loss - chosenIn(report).loss).toBeGreaterThan(10);
  expect(new Set(standings).size).toBeGreaterThanOrEqual(measured.length);
  expect(report.recipe.steps).toEqual([{ quantize: chosenIn(report).step.quantize }]);
  expect([report.search.samples, report.accuracy.tasks[0].samples]).toEqual([125, 125]);
  expect((await storedComparison(report.output)).report.search.chosen).toBe(report.search.chosen);

  const again = await run(readRecipe(join(report.output, 'weightsmith-recipe.yaml')));
  expect(
    readFileSync(join(again.output, 'model.onnx')).equals(
      readFileSync(join(report.output, 'model.onnx')),
    ),
  ).toBe(true);
  const first = readRecipe(join(report.output, 'weightsmith-parts', 'step-1-rtn.yaml'));
  first.steps[0].quantize.parameters.scored_on = 'validation';
  expect(-100 * (await run(first)).accuracy.tasks[0].delta).toBeCloseTo(measured[0].loss, 3);
});

test('a merge keeps the parameters that were tuned, and leads on to the next step', async () => {
  const experts = ['faded', 'noisy'].map((name) => ({
    model: sample(name).model,
    data: fewImages(name),
    parameters: { weight: 1 },
  }));
  // Only the methods that take a weight apply.
  const recipe = recipeOf('merge', { base: sample('base').model, experts }, { tune_samples: 8 });
  recipe.steps.push({ prune: { method: 'auto', parameters: { sparsity: 0.25 } } });
  const report = await run(recipe);
  const [merge] = report.earlier;
  const ties = merge.search.entries.find(({ method }) => method === 'task_arithmetic');
  expect(ties.step.merge.parameters).toMatchObject({
    lambda: expect.any(Number),
    scored_on: 'test',
  });
  expect(report.recipe.steps.map((step) => Object.values(step)[0].method)).toEqual([
    chosenIn(merge).method,
    'magnitude',
  ]);
  expect(report.notes[0]).toMatch(/^Nothing was measured to choose magnitude/);
  expect(report.after.sparsity).toBeCloseTo(0.25, 1);
});

test('without data it says that it measured nothing, and keeps to a size', async () => {
  const out = join(scratch(), 'out');
  const { stdout } = await cli(
    'quantize',
    VIT.model,
    '--method',
    'auto',
    '--set',
    'size_mb=0.135',
    '--out',
    out,
  );
  expect(stdout).toMatch(/Nothing was measured to choose rtn, bits=4/);
  expect(readFileSync(join(out, 'model.safetensors')).length).toBeLessThan(135_000);
});

test('with no time to measure anything it falls back on that too, and cancelling leaves nothing', async () => {
  const report = await run(recipeOf('prune', VIT, { sparsity: 0.5, time_budget: 1e-6 }));
  expect(report.search.entries.map(({ status }) => status)).toEqual(
    expect.arrayContaining(['unfinished', 'presumed']),
  );
  expect(report.notes[1]).toMatch(/too little to try everything/);

  const [stop, folder] = [new AbortController(), scratch()];
  const how = { signal: stop.signal, onProgress: ({ search }) => search && stop.abort() };
  await expect(run(recipeOf('prune', VIT), how, join(folder, 'out'))).rejects.toThrow(
    CancelledError,
  );
  expect(listing(folder)).toEqual([]);
});

test.each([
  [/Give a size or a loss, not both/, 'quantize', VIT, { bits: 4, max_loss: 1 }],
  [/The model takes at least/, 'quantize', VIT, { size_mb: 0.001 }],
  [/no such parameter for auto/, 'prune', VIT, { steps: 3 }],
  [/serve different ends/, 'adapt', VIT, {}],
  [/no such file/, 'distill', { ...VIT, data: join(scratch(), 'gone.jsonl') }, {}],
])('is refused before any work: %s', async (message, kind, step, parameters) => {
  expect(await refusal(checkRecipe(recipeOf(kind, step, parameters)))).toMatch(message);
});

test('test data that is the data itself keeps the validation examples out of the score', async () => {
  const step = { ...VIT, test_data: VIT.data };
  const out = join(scratch(), 'out.onnx');
  const report = await run(recipeOf('quantize', step, { bits: 8, latency: false }), {}, out);
  expect([report.search.samples, report.accuracy.tasks[0].samples]).toEqual([125, 125]);
  expect(chosenIn(report).step.quantize.parameters.format).toBe(report.format);
});

test('a later step that is scored on the validation examples says so', async () => {
  const recipe = recipeOf('quantize', VIT, { bits: 8 });
  recipe.steps.push({ evaluate: { data: VIT.data, parameters: { samples: 8 } } });
  expect((await run(recipe)).warnings.join()).toMatch(/The evaluate step is scored on examples/);
});

test('data for only some experts, and a time too short for any student, are refused at once', async () => {
  const experts = [VIT, { model: sample('noisy').model }];
  const merge = recipeOf('merge', { base: sample('base').model, experts });
  await expect(checkRecipe(merge)).rejects.toThrow(/noisy.*It has no data/);
  await expect(checkRecipe(recipeOf('distill', CNN, { time_budget: 0.1 }))).rejects.toThrow(
    /kd, width=0.75, steps=40.* would take about/,
  );
});

test('a search that measures no student says why, and starts no other training', async () => {
  const recipe = recipeOf('distill', CNN, { time_budget: 100 });
  const clock = vi.spyOn(performance, 'now');
  const onForecast = () => clock.mockImplementation(() => 1e6 * clock.mock.calls.length);
  const running = runRecipe(
    { recipe, out: join(scratch(), 'out'), force: false, onForecast },
    context,
  );
  await expect(running.finally(() => clock.mockRestore())).rejects.toThrow(
    /No candidate could be measured. kd, width=0.75, steps=40.*: No time was left/,
  );
});
