import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { gram, identity, multiply, qr } from '../../src/compute/linalg';
import { explorePreferences } from '../../src/jobs/merge/learned/preferences';
import { measureStoredMerge } from '../../src/jobs/merge/measured/study';
import { evaluateModel } from '../../src/jobs/running/evaluate';
import {
  correction,
  hypervolume,
  statisticsOf,
  uniformity,
} from '../../src/methods/merge/learned/react/correction';
import { fromRows, random } from '../linalg/support';
import { context, refusal } from '../support/engine';
import { expectValues } from '../support/numbers';
import { scratch } from '../support/scratch';
import { classificationSuite, learn, regressionSuite } from './support';

/** Features are in rows. */
async function taskOf(merged, expert, beta = 0.1) {
  return statisticsOf(
    context,
    await multiply(context, expert, merged, { transposeLeft: true }),
    await gram(context, merged),
    beta,
  );
}
const matrixFor = async (tasks, preference = [1]) =>
  (await correction(context, tasks, preference)).data;

test('a quarter turn is not transposed', async () => {
  const task = await taskOf(
    identity(2),
    fromRows([
      [0, 2],
      [-2, 0],
    ]),
  );
  expectValues(await matrixFor([task]), [0, -1.909091, 1.909091, 0], 1e-5);
});

test('tasks are weighed by their features, not by a mean of their matrices', async () => {
  const tasks = [
    await taskOf(fromRows([[1]]), fromRows([[2]])),
    await taskOf(fromRows([[3]]), fromRows([[3]])),
  ];
  const found = [];
  for (const share of [1, 0.9, 0.5, 0]) found.push(...(await matrixFor(tasks, [share, 1 - share])));
  expectValues(found, [1.909091, 1.473684, 1.098039, 1], 1e-5);
});

test('a rotation is recovered however strong beta is', async () => {
  const [{ q }, merged] = [await qr(context, random(6, 6, 1)), random(40, 6, 2)];
  const task = await taskOf(
    merged,
    await multiply(context, merged, q, { transposeRight: true }),
    5,
  );
  expectValues(await matrixFor([task]), q.data, 1e-5);
});

test('with fewer examples than features, what they leave open is the identity', async () => {
  const features = random(4, 16, 3);
  expectValues(await matrixFor([await taskOf(features, features)]), identity(16).data, 1e-5);
});

test('uniformity and hypervolume', () => {
  expect(uniformity([0.9, 0.8], [0.5, 0.5])).toBeCloseTo(0.943367, 5);
  expect(uniformity([0.9, 0.8], [2 / 3, 1 / 3])).toBeCloseTo(1, 5);
  expect(
    hypervolume([
      [0.9, 0.6],
      [0.7, 0.8],
      [0.5, 0.5],
    ]),
  ).toBeCloseTo(0.68, 10);
});

describe('on four classification tasks', async () => {
  const { basePath, experts } = await classificationSuite();
  const settings = { lambda: 0.3, samples: 256 };
  const equal = await learn('react', basePath, experts, settings);
  const explore = (preference) =>
    explorePreferences({ path: equal.output, preference, pair: [0, 1] }, context);
  const results = (tasks) => tasks.map(({ result }) => result);

  test('uncorrected < equal < priority < one-hot, for the favoured task', async () => {
    const views = [
      await explore([1, 1, 1, 1]),
      await explore([3, 1, 1, 1]),
      await explore([1, 0, 0, 0]),
    ];
    const scores = [views[0].tasks[0].uncorrected, ...views.map(({ tasks }) => tasks[0].result)];
    expect(new Set(scores).size).toBe(4);
    expect(scores).toEqual(scores.toSorted());
  });

  test('the sliders show what the exported point and the plain merge really score', async () => {
    const view = await explore([5, 1, 0, 2]);
    const exported = await learn('react', basePath, experts, {
      ...settings,
      preference: '5,1,0,2',
    });
    expectValues(results(view.tasks), results(exported.accuracy.tasks), 0.0021);
    const plain = await learn('task_arithmetic', basePath, experts, { lambda: 0.3 });
    expect(view.tasks.map(({ uncorrected }) => uncorrected)).toEqual(results(plain.accuracy.tasks));
  });

  test('the corrected heads are in the output, wherever it is scored later', async () => {
    const { model, test_data: data } = experts[1];
    const { result } = equal.accuracy.tasks[1];
    expect(
      (await evaluateModel({ model: equal.output, data, against: model }, context)).tasks[0].result,
    ).toBe(result);
    expect(results((await measureStoredMerge(equal.output, [null, data], context)).tasks)).toEqual([
      result,
    ]);
    const single = await learn(
      'react',
      basePath,
      experts,
      { ...settings, head: 'task1' },
      {},
      join(scratch(), 'one.onnx'),
    );
    expect((await evaluateModel({ model: single.output, data }, context)).tasks[0].result).toBe(
      result,
    );
    expect(single.notes.join()).toMatch(/no place for react.statistics/);
  });

  test('few examples get a warning and a relative beta, and a preference for nothing is refused', async () => {
    const few = await learn('react', basePath, experts, { ...settings, samples: 32 });
    expect(few.warnings.join()).toMatch(/fewer than 64 examples/);
    expect(few.learning.tasks[0].relativeBeta).toBeCloseTo(0.01, 8);
    expect(await refusal(explore([0, 0, 0, 0]))).toMatch(/one above 0/);
  });
});

test('without a head, the correction goes into the layer that makes the features', async () => {
  const { basePath, tasks } = await regressionSuite();
  const experts = tasks.map(({ entry }) => entry);
  const cosine = async (method, more = {}) =>
    (await learn(method, basePath, experts, { lambda: 0.3, ...more })).accuracy.tasks[0].cosine;
  expect(1 - (await cosine('react', { preference: '1,0,0,0', samples: 200 }))).toBeLessThan(
    (1 - (await cosine('task_arithmetic'))) / 4,
  );
});
