import { expect, test } from 'vitest';
import { merge, stepOf } from '../support/engine';
import {
  build,
  compose,
  flip,
  mergeMatrices,
  naiveTsv,
  plus,
  random,
  scaled,
  stored,
  times,
  triplets,
} from '../support/matrixMerge';
import { expectValues } from '../support/numbers';
import { modelFile } from '../support/safetensors';

const tsv = (changes, parameters = {}) => mergeMatrices('tsv', changes, parameters);
const square = (...values) => build(2, 2, (i, j) => values[2 * i + j]);
const lowRank = (rows, columns, rank, seed) =>
  times(random(rows, rank, seed), random(rank, columns, seed + 50));

test('the worked examples', async () => {
  expectValues((await tsv([square(3, 0, 0, 1), square(1, 0, 0, 2)])).values, [3, 0, 0, 2], 1e-6);
  const { values, findings } = await tsv([square(2, 0, 0, 0), square(0.5, 0.5, 0.5, 0.5)]);
  expectValues(values, [1.85355, -0.35355, -0.35355, 1.14645], 1e-5);
  expect(findings).toEqual({
    energies: [4, 1],
    k: 1,
    duplicates: 0,
    ranks: [1, 1],
    energyKept: [expect.closeTo(1, 9), expect.closeTo(1, 9)],
    norm: expect.closeTo(Math.sqrt(5), 5),
  });
});

test.each([
  [40, 9, 3],
  [12, 12, 4],
  [11, 25, 3],
])(
  'a %d x %d matrix equals the naive version, and has the kept singular values',
  async (rows, columns, k) => {
    const changes = [1, 2, 3].map((seed) => random(rows, columns, seed, 0.1 * seed));
    const { values } = await tsv(changes, { lambda: 2 });
    expectValues(values, scaled(naiveTsv(changes, k), 2).flat(), 1e-5);
    const kept = changes.flatMap((change) =>
      triplets(change)
        .slice(0, k)
        .map(({ s }) => 2 * s),
    );
    const found = triplets(build(rows, columns, (i, j) => values[i * columns + j])).slice(0, 3 * k);
    expectValues(
      found.map(({ s }) => s),
      kept.sort((a, b) => b - a),
      1e-5,
    );
    expectValues(
      (await tsv(changes.map(flip), { lambda: 2 })).values,
      flip(build(rows, columns, (i, j) => values[i * columns + j])).flat(),
      1e-5,
    );
  },
);

test('low-rank changes bring only their own directions', async () => {
  const changes = [1, 2].map((seed) => lowRank(24, 20, 2, seed));
  const { values, findings } = await tsv(changes);
  expect(findings).toMatchObject({ k: 10, ranks: [2, 2] });
  expectValues(values, naiveTsv(changes, 2).flat(), 1e-5);
});

test('an exact duplicate counts once, and a multiple is averaged', async () => {
  const [first, second] = [random(8, 6, 1), random(8, 6, 2)];
  const { values, findings } = await tsv([first, second, first]);
  expect(findings).toMatchObject({ k: 3, duplicates: 1, ranks: [3, 3, 0] });
  expectValues(values, (await tsv([first, second])).values);
  expect((await tsv([first, first.toReversed()])).findings.duplicates).toBe(0);
  expectValues(
    (await tsv([first, scaled(first, 3)])).values,
    scaled(compose(triplets(first).slice(0, 3)), 2).flat(),
    1e-5,
  );
});

test('an expert that left a matrix alone keeps its share of the rank, and adds nothing', async () => {
  const changes = [random(9, 6, 1), random(9, 6, 2)];
  expectValues(
    (await tsv([random(9, 6, 0, 0), ...changes])).values,
    naiveTsv(changes, 2).flat(),
    1e-5,
  );
});

test('with more experts than directions, it is the mean', async () => {
  const changes = [1, 2, 3].map((seed) => random(2, 7, seed));
  expectValues((await tsv(changes)).values, scaled(plus(...changes), 1 / 3).flat(), 1e-6);
});

test.each([
  [40, 24],
  [24, 40],
])('max_rank finds the strongest directions of a %d x %d matrix', async (rows, columns) => {
  const changes = [1, 2].map((seed) =>
    plus(lowRank(rows, columns, 3, seed), random(rows, columns, seed + 9, 0.01)),
  );
  const { values, findings } = await tsv(changes, { max_rank: 3 });
  expect(findings.k).toBe(3);
  expectValues(values, naiveTsv(changes, 3).flat(), 1e-4);
});

test.each([
  [12, 6],
  [6, 12],
])(
  'the charts of a %d x %d matrix show the spectra, and the overlap on the input side',
  async (rows, columns) => {
    const changes = [1, 2].map((seed) => random(rows, columns, seed));
    const { charts } = (await tsv(changes)).report;
    const chart = (title) => charts.find((each) => each.title === title);
    const [first, , cut] = chart('Singular values').series;
    expectValues(
      first.points.map(([, value]) => value),
      triplets(changes[0]).map(({ s }) => s),
      1e-6,
    );
    expect(cut.label).toBe('k = 3');
    const inputs = changes.flatMap((change) =>
      triplets(change)
        .slice(0, 3)
        .map(({ v }) => v),
    );
    const overlaps = (when) =>
      chart(`Overlap ${when} orthogonalizing`)
        .cells.flat()
        .map(({ value }) => value);
    expectValues(overlaps('before'), times(inputs, flip(inputs)).flat().map(Math.abs), 1e-3);
    expectValues(overlaps('after'), build(6, 6, (i, j) => Number(i === j)).flat());
  },
);

test("a small change keeps its rank, whatever rounding the base's size adds to it", async () => {
  const base = random(40, 40, 9);
  const experts = [1, 2].map((seed) => plus(base, scaled(lowRank(40, 40, 2, seed), 1e-3)));
  const [origin, ...tuned] = [base, ...experts].map((weights) => modelFile({ w: stored(weights) }));
  const { report } = await merge(stepOf('tsv', origin, tuned));
  expect(report.tensors[0].findings.ranks).toEqual([2, 2]);
});
