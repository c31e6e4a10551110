import { expect, test } from 'vitest';
import { gram, identity, matrixOf, multiply, toFloat32, zeros } from '../../src/compute/linalg';
import { gaussians, randomFrom } from '../../src/compute/random';
import { floatTensor } from '../../src/graph/builder';
import { interferenceOf } from '../../src/methods/merge/learned/osrm/interference';
import {
  clearOfMeans,
  clearOfMoment,
  movementOf,
} from '../../src/methods/merge/learned/osrm/starters';
import { trainAdapters } from '../../src/train/lora';
import { sgd } from '../../src/train/optimisers';
import { fromRows } from '../linalg/support';
import { context } from '../support/engine';
import { expectValues, total } from '../support/numbers';
import {
  basis,
  mlp,
  noisy,
  outputOf,
  randomRows,
  range,
  regressionLoss,
  squaredGap,
  sumOf,
  times,
} from './support';

const timesTurned = (a, b) => multiply(context, a, b, { transposeRight: true });
const energy = ({ data }) => total(data.map((value) => value ** 2));

test('with no null space, A spans the directions that are used least', async () => {
  const means = fromRows([
    [3, 0, 0],
    [0, 2, 0],
    [0, 0, 1],
  ]);
  expect(
    energy(await timesTurned(await clearOfMeans(context, means, 2, randomFrom(0)), means)),
  ).toBeCloseTo(5, 10);
});

test('means hide variation, which the full moment sees', async () => {
  const rows = fromRows([
    [1, 3],
    [1, -3],
  ]);
  expect(
    energy(
      await timesTurned(await clearOfMeans(context, fromRows([[1, 0]]), 1, randomFrom(0)), rows),
    ),
  ).toBeCloseTo(18, 10);
  expect(
    energy(await timesTurned(await clearOfMoment(context, await gram(context, rows), 1), rows)),
  ).toBeCloseTo(2, 10);
});

test.each([1, 2, 3])(
  'draw %i is orthonormal, clear of the means, and spans their null space',
  async (seed) => {
    const means = fromRows([
      [1, 1, 0, 0],
      [0, 1, 1, 0],
    ]);
    const a = await clearOfMeans(context, means, 2, randomFrom(seed));
    expectValues((await timesTurned(a, a)).data, identity(2).data, 1e-12);
    expectValues((await timesTurned(a, means)).data, [0, 0, 0, 0], 1e-12);
    expectValues(
      (await gram(context, a)).data,
      [1, -1, 1, 0, -1, 1, -1, 0, 1, -1, 1, 0, 0, 0, 0, 3].map((x) => x / 3),
      1e-12,
    );
  },
);

test('projecting a finished change on a starter would keep only rank / inputs of it', async () => {
  const starter = await clearOfMeans(
    context,
    fromRows([
      [1, 0, 0],
      [0, 1, 0],
    ]),
    1,
    randomFrom(0),
  );
  expectValues(
    (await multiply(context, fromRows([[1, 2, 3]]), await gram(context, starter))).data,
    [0, 0, 3],
    1e-12,
  );
  const random = randomFrom(1);
  let kept = 0;
  for (let draw = 0; draw < 200; draw++) {
    const change = matrixOf(8, 1024, gaussians(8192, random));
    kept +=
      energy(await timesTurned(change, await clearOfMeans(context, zeros(0, 1024), 8, random))) /
      energy(change) /
      200;
  }
  expect(kept).toBeCloseTo(0.0078, 3);
});

test('the movement of A is 0.13989 for a turn of 0.14', async () => {
  expect(
    await movementOf(context, fromRows([[1, 0]]), fromRows([[Math.cos(0.14), Math.sin(0.14)]])),
  ).toBeCloseTo(0.13989, 5);
});

test("interference is a change's energy on a task, over that task's own output", async () => {
  const moments = [
    fromRows([
      [1, 0],
      [0, 0],
    ]),
    fromRows([
      [0, 0],
      [0, 4],
    ]),
  ];
  const table = await interferenceOf(
    context,
    fromRows([[1, 1]]),
    [fromRows([[1, 2]]), fromRows([[3, 1]])],
    moments,
  );
  expect(table).toEqual([
    [1 / 4, 16 / 16],
    [9 / 4, 4 / 16],
  ]);
});

async function errorsOf(seed) {
  const [graph, random] = [mlp([32, 8]), randomFrom(seed)];
  const base = new Map([['w0', new Float32Array(256)]]);
  const tasks = range(4).map(() => {
    const [[mean], subspace] = [randomRows(1, 32, random, 0.5), basis(4, 32, random)];
    const map = times(randomRows(32, 2, random, 0.1), randomRows(2, 8, random));
    const draw = () => {
      const x = noisy(
        times(randomRows(256, 4, random), subspace).map((row) => row.map((v, at) => v + mean[at])),
        random,
        0.05,
      );
      return {
        x,
        y: floatTensor(
          times(
            range(256).map((row) => [...x.data.slice(32 * row, 32 * row + 32)]),
            map,
          ).flat(),
          [256, 8],
        ),
      };
    };
    return { training: draw(), test: draw() };
  });
  const othersOf = (t) => tasks.toSpliced(t, 1).map(({ training }) => training.x.data);
  const starts = {
    nothing: () => clearOfMeans(context, zeros(0, 32), 4, random),
    means: (t) =>
      clearOfMeans(
        context,
        fromRows(
          othersOf(t).map((x) =>
            range(32).map((at) => total(range(256).map((row) => x[32 * row + at])) / 256),
          ),
        ),
        4,
        random,
      ),
    moment: async (t) =>
      clearOfMoment(
        context,
        await gram(
          context,
          matrixOf(768, 32, Float64Array.from(othersOf(t).flatMap((x) => [...x]))),
        ),
        4,
      ),
  };
  const errorOn = async ({ test }, changes) =>
    squaredGap(await outputOf(graph, sumOf(base, changes, 1), test.x), test.y) / energy(test.y) / 4;
  const errors = {};
  for (const [name, start] of Object.entries(starts)) {
    const changes = [];
    for (const [t, { training }] of tasks.entries()) {
      const starter = {
        input: 'x',
        output: graph.nodes[0].outputs[0],
        a: toFloat32(await start(t)),
        b: toFloat32(zeros(8, 4)),
      };
      const problem = {
        path: 'toy',
        graph,
        weights: base,
        objective: (builder) => regressionLoss(builder, 'features'),
        batches: () => [training],
      };
      const [{ a, b }] = await trainAdapters(
        { ...problem, steps: 600, optimiser: sgd(), schedule: { rate: 0.01 } },
        [starter],
        2,
        context,
      );
      changes.push(
        new Map([['w0', (await multiply(context, b, a)).data.map((value) => 2 * value)]]),
      );
    }
    errors[name] = { alone: 0, merged: 0 };
    for (const [t, task] of tasks.entries()) {
      errors[name].alone += await errorOn(task, [changes[t]]);
      errors[name].merged += await errorOn(task, changes);
    }
  }
  return errors;
}

test('summed adapters do best from the full moment, then from means, then from a random start', async () => {
  const runs = [await errorsOf(1), await errorsOf(2), await errorsOf(3)];
  const mean = (name, key) => total(runs.map((run) => run[name][key])) / 3;
  expect(mean('moment', 'merged')).toBeLessThan(mean('means', 'merged'));
  expect(mean('means', 'merged')).toBeLessThan(mean('nothing', 'merged'));
  for (const name of ['nothing', 'means', 'moment']) expect(mean(name, 'alone')).toBeLessThan(0.05);
});
