import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { openPart } from '../../src/checkpoint/parts';
import { gram, identity, mapped } from '../../src/compute/linalg';
import { reshuffled } from '../../src/compute/random';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { LINEARISED, linearised, nudged } from '../../src/graph/copies';
import { evaluateModel } from '../../src/jobs/running/evaluate';
import {
  driftOf,
  pooled,
  retrofitted,
  sandwich,
} from '../../src/methods/merge/learned/tak/curvature';
import { readFactors } from '../../src/methods/merge/learned/tak/factors';
import { trainPenalised } from '../../src/methods/merge/learned/tak/training';
import { adam } from '../../src/train/adam';
import { runGraph } from '../gradients/support';
import { at, fromRows, random, tabulate } from '../linalg/support';
import { context, refusal } from '../support/engine';
import { expectValues, noise, QUICK } from '../support/numbers';
import {
  classificationSuite,
  dataFile,
  learn,
  mlp,
  onnxFile,
  outputOf,
  range,
  regressionLoss,
  regressionSuite,
  squaredGap,
  sumOf,
  weightsIn,
} from './support';

const factor = (rows) => [fromRows(rows)];
const CHANGE = fromRows([
  [1, 2],
  [3, 4],
]);
const factorsOf = ({ output }, name) =>
  openPart(join(output, 'weightsmith-parts', `${name}.factors.safetensors`), 'factors');

test('the penalty is 198, with B on the side of the outputs', async () => {
  const { drift, halfGradient } = await driftOf(
    context,
    {
      a: factor([
        [2, 1],
        [1, 3],
      ]),
      b: factor([
        [1, 0],
        [0, 2],
      ]),
    },
    CHANGE,
  );
  expect(drift).toBe(198);
  expect([...halfGradient.data].map((value) => 2 * value)).toEqual([8, 14, 40, 60]);
});

test('for a linear model the factors are exact, and the drift is the mean squared change of the output', async () => {
  const graph = mlp([2, 2]);
  const file = (name, values) =>
    onnxFile(name, graph, new Map([['w0', Float32Array.from(values)]]));
  const data = dataFile({
    x: floatTensor(
      range(4).flatMap(() => [1, 0, 1, 2]),
      [8, 2],
    ),
    labels: Array(8).fill(0),
  });
  const test_data = dataFile({ x: floatTensor([1, 1], [1, 2]) });
  const experts = [file('a', CHANGE.data), file('b', [0, 0, 0, 0])].map((model) => ({
    model,
    data,
    test_data,
  }));
  const report = await learn('tak', file('base', [0, 0, 0, 0]), experts, { steps: 0 });
  const part = await factorsOf(report, 'a');
  expect([...part.floats('A.0:w0')]).toEqual([1, 1, 1, 2]);
  expect([...part.floats('B.0:w0')]).toEqual([1, 0, 0, 1]);
  expect(report.learning.drift.experts).toEqual([
    [78, 78],
    [0, 0],
  ]);
});

test('with a bias and a scale, the drift of each alone is that of the outputs', async () => {
  const builder = new GraphBuilder();
  const scaled = builder.op('Mul', [
    builder.input('x', 'float32', ['batch', 3]),
    builder.weight('gain', [3]),
  ]);
  builder.output(
    'features',
    builder.op('Add', [
      builder.op('MatMul', [scaled, builder.weight('w', [3, 2])]),
      builder.weight('bias', [2]),
    ]),
  );
  const { graph } = builder;
  const base = new Map(
    [...graph.weights].map(([name, shape], seed) => [
      name,
      noise(shape[0] * (shape[1] ?? 1), seed),
    ]),
  );
  const moved = (names) =>
    new Map(
      [...base].map(([name, values]) => [
        name,
        names.includes(name) ? values.map((v, i) => v + 0.1 * i + 0.2) : values,
      ]),
    );
  const x = floatTensor(noise(36, 9), [12, 3]);
  const tuned = [moved(['w', 'bias']), moved(['gain'])];
  const experts = tuned.map((weights, t) => ({
    model: onnxFile(`e${t}`, graph, weights),
    data: dataFile({ x }),
    test_data: dataFile({ x: floatTensor([1, 2, 3], [1, 3]) }),
  }));
  const { learning } = await learn('tak', onnxFile('base', graph, base), experts, { steps: 0 });
  for (const t of range(2))
    expect(learning.drift.experts[t][0]).toBeCloseTo(
      squaredGap(await outputOf(graph, tuned[t], x), await outputOf(graph, base, x)) / 12,
      5,
    );
});

test('pooling averages A and sums B', async () => {
  const tasks = [
    { a: factor([[1]]), b: factor([[2]]) },
    { a: factor([[3]]), b: factor([[4]]) },
  ];
  expect((await driftOf(context, pooled(tasks, [1, 3]), fromRows([[1]]))).drift).toBe(15);
});

test('diagonal blocks act as the matrix that holds them', async () => {
  const [blocks, change] = [[random(2, 2, 1), random(3, 3, 2)], random(5, 5, 3)];
  const whole = tabulate(5, 5, (a, b) =>
    a < 2 && b < 2 ? at(blocks[0], a, b) : a >= 2 && b >= 2 ? at(blocks[1], a - 2, b - 2) : 0,
  );
  expectValues(
    (await sandwich(context, blocks, change, blocks)).data,
    (await sandwich(context, [whole], change, [whole])).data,
    1e-12,
  );
});

test('the retrofit shrinks what the others use, and solves its equation', async () => {
  const one = [identity(1)];
  const simple = {
    own: { a: [identity(2)], b: one },
    others: {
      a: factor([
        [0, 0],
        [0, 3],
      ]),
      b: one,
    },
  };
  expectValues(
    (await retrofitted(context, fromRows([[1, 1]]), simple, [1], 0))[0].data,
    [1, 0.25],
    1e-12,
  );
  await fc.assert(
    fc.asyncProperty(fc.nat(1000), async (seed) => {
      const spd = async (size, salt) => [await gram(context, random(size + 6, size, seed + salt))];
      const [own, others] = [
        { a: await spd(4, 1), b: await spd(3, 2) },
        { a: await spd(4, 3), b: await spd(3, 4) },
      ];
      const change = random(3, 4, seed);
      const [z] = await retrofitted(context, change, { own, others }, [0.7], 0);
      const near = await sandwich(
        context,
        own.b,
        mapped(z, (value, i) => value - change.data[i]),
        own.a,
      );
      expectValues(
        near.data,
        (await sandwich(context, others.b, z, others.a)).data.map((value) => -0.7 * value),
        1e-10,
      );
    }),
    QUICK,
  );
});

test('the linearised graph is the first-order part of a change', async () => {
  const graph = mlp([1, 1, 1]);
  const origin = new Map([
    ['w0', Float32Array.of(0.5)],
    ['w1', Float32Array.of(2)],
  ]);
  const changes = new Map([
    ['w0', Float32Array.of(1)],
    ['w1', Float32Array.of(3)],
  ]);
  const whole = linearised(graph, ['w0', 'w1'], LINEARISED);
  const found = await runGraph(
    whole,
    { x: floatTensor([1], [1, 1]) },
    new Map([...origin, ...nudged(origin, changes)]),
  );
  expect(found[LINEARISED].data[0]).toBeCloseTo(5 * Math.tanh(0.5) + 2 / Math.cosh(0.5) ** 2, 3);
});

describe('on four regression tasks', async () => {
  const { graph, base, basePath, tasks, errorOf, bestSum } = await regressionSuite();
  const experts = tasks.map(({ entry }) => entry);
  const survey = await learn('tak', basePath, experts, { steps: 0 });
  const sites = [...graph.weights].map(([name, [rows, columns]]) => ({
    name,
    rows,
    columns,
    layers: [{ outputs: rows, inputs: columns }],
  }));

  async function trainedChanges(beta, isLinearised = false) {
    const parts = await Promise.all(range(4).map((t) => factorsOf(survey, `task${t}`)));
    const changes = [];
    for (const [t, { training }] of tasks.entries()) {
      const penalised = sites.map((site) => [
        site,
        pooled(
          parts.toSpliced(t, 1).map((part) => readFactors(part, site)),
          [1, 1, 1],
        ),
      ]);
      const problem = {
        path: 'toy',
        graph,
        origin: base,
        lossOf: regressionLoss,
        batches: reshuffled([training], () => 0),
        penalised,
      };
      changes.push(
        await trainPenalised(
          {
            ...problem,
            beta,
            isLinearised,
            steps: 300,
            optimiser: adam(),
            schedule: { rate: 3e-3 },
            onStep: () => {},
          },
          context,
        ),
      );
    }
    return changes;
  }

  test('penalised changes, simply added, halve the error of plain ones at their best scale', async () => {
    const baseline = await bestSum(await trainedChanges(0));
    expect(await errorOf(sumOf(base, await trainedChanges(0.1), 1))).toBeLessThan(baseline / 2);
  });

  test('linearised training fits its task in linearised form', async () => {
    const [change] = await trainedChanges(0, true);
    const { x, y, before } = tasks[0].test;
    const found = await runGraph(
      linearised(graph, [...change.keys()], LINEARISED),
      { x },
      new Map([...base, ...nudged(base, change)]),
    );
    expect(squaredGap(found[LINEARISED], y) / squaredGap(before, y)).toBeLessThan(0.02);
  });

  test('the retrofit halves it too, from factor files that are reused, and says that it is ours', async () => {
    const report = await learn('tak_retrofit', basePath, experts, {
      reuse: survey.output,
      beta: 1,
      lambda: 1,
    });
    expect(await errorOf(await weightsIn(report.output))).toBeLessThan((await bestSum()) / 2);
    expect(report.learning.drift.retrofitted[0][1]).toBeLessThan(
      report.learning.drift.experts[0][1] / 4,
    );
    expect(report.notes.join()).toMatch(/own extension/);
    expect(
      await refusal(learn('tak_retrofit', experts[0].model, experts, { reuse: survey.output })),
    ).toMatch(/differ in their base/);
  });
});

test('a linearised result is scored in that form, and refused as an ordinary model', async () => {
  const { basePath, experts } = await classificationSuite();
  const report = await learn('tak', basePath, experts, {
    regime: 'linearised',
    beta: 0.01,
    learning_rate: 3e-3,
    steps: 200,
  });
  for (const { result, base } of report.accuracy.tasks) expect(result).toBeGreaterThan(base + 0.4);
  const { model, test_data: data } = experts[0];
  expect(
    await refusal(evaluateModel({ model: report.output, data, against: model }, context)),
  ).toMatch(/linearised form/);
});
