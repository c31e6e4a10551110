import { readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { splitInTwo } from '../../src/evaluate/samples';
import { measureStoredMerge } from '../../src/jobs/merge/measured/study';
import { runFisher } from '../../src/jobs/running/fisher';
import {
  answerOf,
  CLASSES,
  classifierFile,
  dataFile,
  FEATURES,
  fisherOf,
} from '../support/classifier';
import { context, mergeInto, refusal, stepOf, valuesOf } from '../support/engine';
import { expectValues, noise, nudged, total } from '../support/numbers';
import { readSafetensors } from '../support/safetensors';
import { listing, scratch } from '../support/scratch';

const EXAMPLES = 120;
const base = [...noise(FEATURES * CLASSES, 1)];
const experts = [2, 3, 4].map((seed) => {
  const weights = [...nudged(base, seed, 0.7)];
  const rows = Array.from({ length: EXAMPLES }, (_, row) => [
    ...noise(FEATURES, 1000 * seed + row),
  ]);
  // One label in ten is wrong, so that no expert is perfect.
  const labels = rows.map((row, at) => (answerOf(weights, row) + Number(at % 10 === 0)) % CLASSES);
  return {
    weights,
    rows,
    labels,
    model: classifierFile(`expert${seed}`, weights),
    data: dataFile(rows, labels),
  };
});
const baseFile = classifierFile('base', base);
const entries = experts.map(({ model, data }) => ({ model, data }));
const split = splitInTwo(EXAMPLES, 0);
const everything = [...Array(EXAMPLES).keys()];

const accuracyOf = (weights, { rows, labels }, indices) =>
  indices.filter((at) => answerOf(weights, rows[at]) === labels[at]).length / indices.length;
const meanPrr = (weights, indices) =>
  total(
    experts.map(
      (expert) =>
        accuracyOf(weights, expert, indices) / accuracyOf(expert.weights, expert, indices),
    ),
  ) / experts.length;
const summedChange = base.map((start, at) =>
  total(experts.map(({ weights }) => weights[at] - start)),
);

async function merge(method, parameters = {}, given = entries) {
  const report = await mergeInto(
    join(scratch(), 'merged.onnx'),
    stepOf(method, baseFile, given, parameters),
  );
  return { report, weights: valuesOf((await openCheckpoint(report.output)).byName.get('w')) };
}

let cache;
beforeEach(() => void (process.env.WEIGHTSMITH_CACHE = cache = scratch()));
const cachedFiles = () =>
  readdirSync(join(cache, 'fisher'))
    .filter((name) => name.endsWith('.safetensors'))
    .map((name) => join(cache, 'fisher', name));

test('tuning scores each candidate on one half, and accuracy is measured on the other', async () => {
  const { report, weights } = await merge('task_arithmetic');
  const { tuned, candidates } = report.tuning;
  expect(tuned).toEqual(['lambda']);
  for (const { parameters, prr } of candidates) {
    expect(prr).toBeCloseTo(
      meanPrr(
        base.map((start, at) => start + parameters.lambda * summedChange[at]),
        split.tuning,
      ),
      9,
    );
  }
  const best = Math.max(...candidates.map(({ prr }) => prr));
  expect(
    candidates.find(({ parameters }) => parameters.lambda === report.parameters.lambda).prr,
  ).toBe(best);
  expect(report.accuracy.tasks).toMatchObject(
    experts.map((expert) => ({
      samples: EXAMPLES / 2,
      base: accuracyOf(base, expert, split.test),
      expert: accuracyOf(expert.weights, expert, split.test),
      result: accuracyOf(weights, expert, split.test),
    })),
  );
  expect(listing(dirname(report.output))).toEqual(['merged.onnx']);
});

test('a parameter that is set is never tuned, and with none to tune all the data is for the test', async () => {
  expect((await merge('ties')).report.tuning.tuned).toEqual(['density', 'lambda']);
  expect((await merge('ties', { lambda: 0.9 })).report).toMatchObject({
    tuning: { tuned: ['density'] },
    parameters: { lambda: 0.9 },
  });
  expect((await merge('median', { keep_ratio: 0.7 })).report.tuning.tuned).toEqual(['lambda']);
  const { report, weights } = await merge('ties', { lambda: 1, density: 0.5 });
  expect(report.tuning).toBeUndefined();
  expect(report.accuracy.prr).toBeCloseTo(meanPrr(weights, everything), 9);
});

test('with test data of its own, all of the data serves tuning', async () => {
  const given = experts.map(({ model, data, rows, labels }) => ({
    model,
    data,
    test_data: dataFile(rows.slice(0, 30), labels.slice(0, 30)),
  }));
  const { report, weights } = await merge('task_arithmetic', {}, given);
  expect(Math.max(...report.tuning.candidates.map(({ prr }) => prr))).toBeCloseTo(
    meanPrr(weights, everything),
    9,
  );
  expect(report.accuracy.prr).toBeCloseTo(meanPrr(weights, everything.slice(0, 30)), 9);
});

test('a copy of the data is no test data', async () => {
  const given = experts.map(({ model, data, rows, labels }) => ({
    model,
    data,
    test_data: dataFile(rows, labels),
  }));
  const { report, weights } = await merge('task_arithmetic', {}, given);
  expect(report.accuracy.prr).toBeCloseTo(meanPrr(weights, split.test), 9);
});

test.each([
  [
    'fisher_median',
    ({ weights }) =>
      base.map((start, at) =>
        Math.sign(weights[at] - start) === Math.sign(summedChange[at]) ? weights[at] : start,
      ),
  ],
  ['fisher', ({ weights }) => weights],
])(
  '%s takes its Fisher values where its paper does, on the tuning half, and once',
  async (method, pointOf) => {
    const first = await merge(method);
    const files = cachedFiles();
    const found = files.map((file) => readSafetensors(file).tensors.w.values);
    for (const expert of experts) {
      const pick = (list) => split.tuning.map((at) => list[at]);
      const expected = fisherOf(pointOf(expert), pick(expert.rows), pick(expert.labels));
      expect(
        found.filter((values) =>
          expected.every((value, at) => Math.abs(values[at] - value) < 1e-5),
        ),
      ).toHaveLength(1);
    }
    const dates = files.map((file) => statSync(file).mtimeMs);
    const again = await merge(method);
    expect(cachedFiles().map((file) => statSync(file).mtimeMs)).toEqual(dates);
    expect(readFileSync(again.report.output).equals(readFileSync(first.report.output))).toBe(true);
    await merge(method, { samples: 10 });
    expect(cachedFiles()).toHaveLength(6);
  },
);

test('fisher writes per-example values that a merge accepts', async () => {
  const given = [];
  for (const { model, data, weights, rows, labels } of experts) {
    const { output } = await runFisher(
      { model, data, out: join(scratch(), 'f.safetensors'), force: false },
      context,
    );
    expectValues(readSafetensors(output).tensors.w.values, fisherOf(weights, rows, labels), 1e-5);
    given.push({ model, fisher: output });
  }
  expect((await merge('fisher_median', {}, given)).report).toMatchObject({
    method: 'fisher_median',
    warnings: [],
  });
});

test('unlabelled data tunes by agreement, but gives no Fisher values', async () => {
  const given = experts.map(({ model, rows }) => ({ model, data: dataFile(rows) }));
  expect((await merge('ties', {}, given)).report.accuracy.tasks[0]).toMatchObject({
    metric: 'agreement',
    expert: 1,
  });
  expect(await refusal(merge('fisher_median', {}, given))).toMatch(/no labels/);
});

test('the data is an input, and is never overwritten', async () => {
  const [{ model, data }] = experts;
  expect(await refusal(runFisher({ model, data, out: data, force: true }, context))).toMatch(
    /is also the input/,
  );
});

test('a written merge can be measured later, leaving out what it was tuned on', async () => {
  const { report } = await merge('ties');
  const later = await measureStoredMerge(
    report.output,
    entries.map(({ data }) => data),
    context,
  );
  expect(later.tasks).toEqual(report.accuracy.tasks);
  const plain = await merge(
    'linear',
    {},
    entries.map(({ model }) => ({ model })),
  );
  const { tasks } = await measureStoredMerge(
    plain.report.output,
    [null, entries[1].data, null],
    context,
  );
  expect(tasks).toMatchObject([
    { name: 'expert3', result: accuracyOf(plain.weights, experts[1], everything) },
  ]);
});
