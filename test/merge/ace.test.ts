import { describe, expect, test } from 'vitest';
import { refusal } from '../support/engine';
import {
  build,
  compose,
  energy,
  flip,
  inverse,
  mergeMatrices,
  naiveAce,
  plus,
  random,
  scaled,
  times,
  triplets,
} from '../support/matrixMerge';
import { expectValues, total } from '../support/numbers';

const ace = (changes, parameters = {}, name = 'w') =>
  mergeMatrices('ace', changes, parameters, name);
const pair = (size) => [
  build(2, 2, (i, j) => [1, 0, -1, 0][2 * i + j]),
  build(2, 2, (i, j) => size * [0, 1, 0, -1][2 * i + j]),
];

describe('worked examples', () => {
  const eps = 1e-9;

  test('changes of one size are unmixed', async () => {
    const { values, findings } = await ace(pair(1), { eps });
    expectValues(values, [0.5, 0.5, -0.5, -0.5], 1e-5);
    expect(findings).toEqual({
      energies: [2, 2],
      gamma: 0,
      tau: 0.3,
      branch: 'unmixed',
      eps,
      k: 0,
      norm: expect.closeTo(1, 5),
    });
  });

  test('unequal ones are mixed, and refined', async () => {
    const { values, findings } = await ace(pair(2), { eps, k_frac: 0.5 });
    expectValues(values, [2, 4.5, -2, -4.5], 1e-5);
    expect(findings).toMatchObject({ gamma: expect.closeTo(0.5, 6), branch: 'mixed', k: 1 });
    expectValues((await ace(pair(2), { eps, k_frac: 0 })).values, [0.75, 1.75, -0.75, -1.75], 1e-5);
    expect((await ace(pair(2), { eps, tau: 0.6 })).findings.branch).toBe('unmixed');
  });

  test('gamma depends on the units', async () => {
    const { findings } = await ace(
      pair(2).map((change) => scaled(change, 10)),
      { eps },
    );
    expect(findings).toMatchObject({ gamma: expect.closeTo(0.026768, 6), branch: 'unmixed' });
  });

  test('a huge eps gives a weighted average, which the refinement inflates with a warning', async () => {
    const plain = await ace(pair(2), { eps: 1e9, k_frac: 0 });
    expectValues(plain.values, [0.8, 0.4, -0.8, -0.4], 1e-5);
    expect(plain.report.warnings).toEqual([]);
    const { values, report } = await ace(pair(2), { eps: 1e6, k_frac: 0.5 });
    expect(Math.max(...values) / 1e5).toBeCloseTo(6, 0);
    expect(report.warnings).toEqual([expect.stringMatching(/larger than all.* in w\./)]);
  });

  test('copies of one change lose their mean row', async () => {
    const change = build(3, 2, (i, j) => [1, 2, 3, 0, 2, 4][2 * i + j]);
    expectValues(
      (await ace([change, change], { eps })).values,
      [-0.75, 0.25, 1.25, -1.75, -0.5, 1.5],
      1e-5,
    );
  });

  test("unmixed, the prior takes off half of each row's mean", async () => {
    const changes = [1, 2, 3].map((seed) => random(8, 5, seed));
    const centred = changes.map((change) =>
      times(
        build(8, 8, (i, j) => Number(i === j) - 1 / 8),
        change,
      ),
    );
    const grams = centred.map((x) => times(flip(x), x));
    const plain = times(
      plus(...centred.map((x, t) => times(x, grams[t]))),
      inverse(plus(...grams)),
    );
    const { values } = await ace(changes, { eps, branch: 'unmixed' });
    expectValues(
      values,
      plain.flatMap((row) => row.map((value) => value - total(row) / 10)),
      1e-6,
    );
    expectValues(flip(build(8, 5, (i, j) => values[5 * i + j])).map(total), [0, 0, 0, 0, 0], 1e-6);
  });
});

describe.each([
  ['tall', 20, 9],
  ['square', 12, 12],
  ['wide', 8, 15],
  ['wider than all its experts are tall', 7, 30],
])('a matrix that is %s', (_, rows, columns) => {
  const changes = [1, 2, 3].map((seed) => random(rows, columns, seed, 0.1 * seed));
  test.each([
    { branch: 'unmixed' },
    { branch: 'mixed' },
    { branch: 'mixed', eps: 0.2, k_frac: 0.6 },
    { branch: 'unmixed', relative_eps: 1e-4 },
  ])('equals the general solve with %o', async (parameters) => {
    const expected = scaled(naiveAce(changes, parameters), 0.5).flat();
    expectValues((await ace(changes, { ...parameters, lambda: 0.5 })).values, expected, 1e-6);
  });
});

test('an expert that left a matrix alone is left out of it', async () => {
  const [first, second, none] = [random(6, 5, 1), random(6, 5, 2), random(6, 5, 3, 0)];
  expectValues((await ace([first, none, second])).values, (await ace([first, second])).values);
  const single = await ace([none, first, none]);
  expectValues(single.values, first.flat());
  expect(single.report.warnings).toEqual([]);
  expect((await ace([none, none])).values.every((value) => value === 0)).toBe(true);
});

test('the refinement of low-rank changes invents no direction', async () => {
  const changes = [1, 2].map((seed) => compose(triplets(random(20, 20, seed)).slice(0, 1)));
  const { values, findings } = await ace(changes, { branch: 'mixed', k_frac: 0.5 });
  expect(findings.k).toBe(10);
  expect(triplets(build(20, 20, (i, j) => values[20 * i + j]))[4].s).toBeLessThan(1e-5);
});

test('changes that centring removes give no NaN, and a ridge lost in rounding is refused', async () => {
  const flat = [1, 2].map((size) => build(4, 3, (_, j) => size * j));
  expectValues((await ace(flat, { branch: 'unmixed' })).values, new Array(12).fill(0));
  expect((await ace(flat, { branch: 'mixed' })).values.every(Number.isFinite)).toBe(true);
  const wide = [1, 2].map((seed) => random(4, 30, seed));
  expect(await refusal(ace(wide, { eps: 1e-30 }))).toMatch(/"eps".*lost in rounding/);
});

test('the charts show gamma against tau, the energies, and the spectra with k', async () => {
  const changes = [1, 2].map((seed) => random(10, 12, seed, seed));
  const { report, findings, values } = await ace(changes, { branch: 'mixed' });
  const chart = (title) => report.charts.find((each) => each.title === title);
  expect(chart('Gamma').series).toMatchObject([
    { label: 'Mixed', points: [[1, findings.gamma, 'w']] },
    { label: 'tau', points: [[1, 0.3, 'w']] },
  ]);
  expectValues(
    chart('Energy of the changes').cells[0].map(({ value }) => value),
    changes.map((change) => Math.log(energy(change))),
    1e-6,
  );
  const [solved, refined, cut] = chart('Singular values').series;
  const spectra = [
    naiveAce(changes, { branch: 'mixed', k_frac: 0 }),
    build(10, 12, (i, j) => values[12 * i + j]),
  ];
  [solved, refined].forEach(({ points }, at) =>
    expectValues(
      points.slice(0, 9).map(([, value]) => value),
      triplets(spectra[at])
        .slice(0, 9)
        .map(({ s }) => s),
      1e-5,
    ),
  );
  expect(cut.points.map(([direction]) => direction)).toEqual([3, 3]);
});
