import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { pairedProportions, pairedRatio } from '../../src/evaluate/intervals';
import { splitInTwo, spread } from '../../src/evaluate/samples';
import { evaluateModel } from '../../src/jobs/running/evaluate';
import { checkMemory } from '../../src/jobs/running/memory';
import { exportAccuracy } from '../../src/protocol/accuracyText';
import {
  answerOf,
  CLASSES,
  classifierFile,
  dataFile,
  FEATURES,
  logitsOf,
  softmax,
} from '../support/classifier';
import { cliJson, cliRefusal } from '../support/cli';
import { context, refusal } from '../support/engine';
import { noise, nudged, total } from '../support/numbers';
import { root } from '../support/scratch';

const sample = (name) => join(root, 'media', 'sample', name);
const mean = (values) => total(values) / values.length;
const dot = (a, b) => total(a.map((value, at) => value * b[at]));

const truth = [...noise(FEATURES * CLASSES, 1)];
const [ours, theirs] = [nudged(truth, 2, 0.8), nudged(truth, 3, 0.3)].map((values) => [...values]);
const rows = Array.from({ length: 300 }, (_, row) => [...noise(FEATURES, 100 + row)]);
const labels = rows.map((row) => answerOf(truth, row));
const accuracyOf = (weights) =>
  mean(rows.map((row, at) => Number(answerOf(weights, row) === labels[at])));

async function evaluate(request) {
  return (await evaluateModel(request, context)).tasks[0];
}

describe('against a naive scorer', () => {
  const [model, against] = [classifierFile('ours', ours), classifierFile('theirs', theirs)];
  const differing = rows.filter((row) => answerOf(ours, row) !== answerOf(theirs, row)).length;

  test('accuracy, top-5, delta, PRR and the changed examples', async () => {
    const task = await evaluate({ model, against, data: dataFile(rows, labels) });
    const outranking = (row, at) =>
      logitsOf(ours, row).filter((logit, _, all) => logit > all[labels[at]]).length;
    expect(task).toMatchObject({
      metric: 'accuracy',
      samples: 300,
      result: accuracyOf(ours),
      expert: accuracyOf(theirs),
      changedCount: differing,
    });
    expect(task.top5).toBe(mean(rows.map((row, at) => Number(outranking(row, at) < 5))));
    expect(task.prr).toBeCloseTo(accuracyOf(ours) / accuracyOf(theirs), 12);
    expect(task.interval[0]).toBeLessThan(task.delta);
    expect(task.interval[1]).toBeGreaterThan(task.delta);
    const [{ index, label, before, after }] = task.changed;
    expect([label, before, after].map(Number)).toEqual([
      labels[index],
      labels[index],
      answerOf(ours, rows[index]),
    ]);
  });

  test('without labels: agreement, KL divergence and cosine', async () => {
    const task = await evaluate({ model, against, data: dataFile(rows) });
    const pairs = rows.map((row) => [logitsOf(ours, row), logitsOf(theirs, row)]);
    const divergence = ([a, b]) =>
      total(softmax(b).map((share, at) => share * Math.log(share / softmax(a)[at])));
    expect(task.metric).toBe('agreement');
    expect(task.result).toBeCloseTo(1 - differing / 300, 12);
    expect(task.klDivergence).toBeCloseTo(mean(pairs.map(divergence)), 5);
    expect(task.cosine).toBeCloseTo(
      mean(pairs.map(([a, b]) => dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b)))),
      5,
    );
  });

  test('what cannot be scored is refused, never given a number', async () => {
    expect(await refusal(evaluate({ model, data: dataFile(rows) }))).toMatch(
      /no labels.*--against/,
    );
    const features = classifierFile('features', ours, 'last_hidden_state');
    expect(await refusal(evaluate({ model: features, data: dataFile(rows, labels) }))).toMatch(
      /no head/,
    );
    expect(
      await refusal(evaluate({ model, data: dataFile(rows, labels.with(7, CLASSES)) })),
    ).toMatch(/label.*8/);
  });

  test('NaN outputs are wrong answers', async () => {
    const broken = classifierFile(
      'broken',
      ours.map(() => NaN),
    );
    const report = await evaluateModel(
      {
        model: broken,
        data: dataFile(
          rows,
          labels.map(() => 0),
        ),
      },
      context,
    );
    expect([report.tasks[0].result, report.notes.at(-1)]).toEqual([
      0,
      expect.stringMatching(/NaN/),
    ]);
    expect((await evaluate({ model: broken, against, data: dataFile(rows) })).result).toBe(0);
  });
});

// PyTorch's accuracies on the sample's 500 test images.
test.each([
  ['flipped', 0.236, 0.84],
  ['faded', 0.352, 0.854],
  ['noisy', 0.736, 0.812],
])('the CLI scores the sample on %s as PyTorch does', async (task, base, expert) => {
  const result = await cliJson(
    'evaluate',
    sample('base'),
    '--data',
    sample(task),
    '--against',
    sample(task),
  );
  expect(result).toMatchObject({
    metric: 'accuracy',
    samples: 500,
    value: base,
    reference: expert,
  });
});

test('a family with no graph says what is supported', async () => {
  const model = join(root, 'test', 'fixtures', 'families', 'albert');
  expect(await cliRefusal('evaluate', model, '--data', sample('noisy'))).toMatch(/graph=/);
});

test('a model too large for the memory is refused with the estimate', async () => {
  const huge = { path: 'huge', tensors: [{ count: 1e13, bytes: 2e13 }] };
  expect(await refusal(() => checkMemory(huge, 3))).toMatch(/needs about 120 TB/);
});

describe('intervals', () => {
  test('cover the true difference about 95 times in 100', () => {
    let state = 1;
    const uniform = () => (state = (state * 48271) % 2147483647) / 2147483647;
    const covered = { proportions: 0, ratio: 0 };
    for (let trial = 0; trial < 2000; trial++) {
      const differences = Array.from({ length: 300 }, uniform).map((draw) =>
        draw < 0.05 ? 1 : draw < 0.17 ? -1 : 0,
      );
      const count = (sign) => differences.filter((difference) => difference === sign).length;
      const covers = ([low, high]) => Number(low <= -0.07 && -0.07 <= high) / 2000;
      covered.proportions += covers(pairedProportions(count(1), count(-1), 300));
      covered.ratio += covers(
        pairedRatio(
          differences,
          differences.map(() => 1),
        ),
      );
    }
    for (const share of Object.values(covered)) expect(Math.abs(share - 0.95)).toBeLessThan(0.015);
  });

  test('keep a width when no answer changed', () => {
    expect(pairedProportions(0, 0, 98)[1]).toBeCloseTo(0.0196, 4);
  });
});

test('the two halves share no example, lose none, and follow the seed', () => {
  const { tuning, test: held } = splitInTwo(101, 0);
  expect([...tuning, ...held].sort((a, b) => a - b)).toEqual([...Array(101).keys()]);
  expect(tuning).toHaveLength(50);
  expect(splitInTwo(101, 0).tuning).toEqual(tuning);
  expect(splitInTwo(101, 1).tuning).not.toEqual(tuning);
  expect(spread([...Array(10).keys()], 4)).toEqual([0, 2, 5, 7]);
});

test('exports keep a name as text', async () => {
  const report = await evaluateModel(
    { model: classifierFile('m', ours), data: dataFile(rows, labels) },
    context,
  );
  report.tasks[0].name = '=SUM(1,"2")|<b>';
  expect(exportAccuracy(report, 'csv').split('\r\n')[1]).toContain(
    `"'=SUM(1,""2"")|<b>","accuracy",300,,,${accuracyOf(ours)},`,
  );
  expect(exportAccuracy(report, 'md')).toContain('| =SUM(1,"2")\\|\\<b\\> | accuracy | 300 |');
  expect(JSON.parse(exportAccuracy(report, 'json')).tasks).toEqual(report.tasks);
});
