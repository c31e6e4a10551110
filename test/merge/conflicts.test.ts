import { describe, expect, test } from 'vitest';
import { measureMerge, tensorConflicts } from '../../src/jobs/merge/conflicts';
import { planMerge } from '../../src/jobs/merge/plan';
import { context, merge, mergeVectors, refusal, stepOf, vectorStep } from '../support/engine';
import { dot, eachElement, electedMean, hasConflict, mean, minus, trimmed } from '../support/naive';
import { noise, nudged, share } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';

async function preview(step, exact) {
  return (await measureMerge(await planMerge(step), exact, context)).preview;
}

describe.each([1, 0.3])('at density %d', (density) => {
  const count = 70_001;
  const base = noise(count, 0);
  const experts = [1, 2, 3].map((seed) => nudged(base, seed));
  const step = vectorStep('ties', { base, experts }, { density, lambda: 0.5 });
  const changes = experts.map((expert) => minus(expert, base));
  const votes = changes.map((change) => trimmed(change, density));
  const result = eachElement(votes, electedMean);
  const winners = eachElement(votes, (at, index) => {
    const pulls = at.map((vote) => vote * Math.sign(result[index]));
    return result[index] === 0 ? -1 : pulls.indexOf(Math.max(...pulls));
  });
  const outcome = {
    conflictRate: mean(eachElement(votes, hasConflict)),
    leftAtBase: share(count, (index) => winners[index] === -1),
    wins: [0, 1, 2].map((expert) => share(count, (index) => winners[index] === expert)),
  };

  test('the report counts conflicts, winners and untouched weights', async () => {
    expect((await merge(step)).report).toMatchObject({
      ...outcome,
      mergedWeights: count,
      tensors: [outcome],
    });
  });

  test('the exact preview counts the same, with agreement and change kept', async () => {
    const found = await preview(step, true);
    const changeKept = changes.map((change) =>
      expect.closeTo((0.5 * dot(change, result)) / dot(change, change), 6),
    );
    expect(found).toMatchObject({ ...outcome, coverage: 1, changeKept });
    const products = votes[0]
      .map((vote, index) => Math.sign(vote) * Math.sign(votes[2][index]))
      .filter(Boolean);
    const agreement = share(products.length, (index) => products[index] > 0);
    expect([found.agreement.cells[0][2], found.agreement.cells[2][0]]).toEqual([
      { value: agreement },
      { value: agreement },
    ]);
    expect(await tensorConflicts(await planMerge(step), 'w', context)).toMatchObject({
      ...outcome,
      agreement: found.agreement,
    });
  });
});

test('a zero change conflicts with nothing, and a negative weight turns a vote round', async () => {
  const models = {
    base: [0, 0, 0, 0],
    experts: [
      [1, 1, 1, 0],
      [-1, 0, 2, 0],
    ],
  };
  expect((await mergeVectors('ties', models)).report).toMatchObject({
    conflictRate: 0.25,
    leftAtBase: 0.25,
  });
  const turned = {
    base: [0, 0],
    experts: [
      [1, 1],
      [1, 1],
    ],
  };
  expect((await mergeVectors('ties', turned, { weight: '1,-1' })).report.conflictRate).toBe(1);
});

test('the map weighs the tensors of a module by their size', async () => {
  const model = (weight, bias, other) =>
    modelFile({ 'h.0.fc.weight': weight, 'h.0.fc.bias': bias, 'h.1.fc.weight': other });
  const step = stepOf('ties', model([0, 0, 0], [0], [0]), [
    model([3, 3, 3], [3], [1]),
    model([1, 1, 1], [-1], [2]),
  ]);
  const { maps, coverage } = await preview(step, false);
  expect(coverage).toBe(1);
  expect(maps.conflicts).toMatchObject({
    rows: ['h.0', 'h.1'],
    columns: ['fc'],
    cells: [[{ value: 0.25 }], [{ value: 0 }]],
  });
  expect(maps.winner.cells).toMatchObject([[{ category: 0 }], [{ category: 1 }]]);
});

test.each([
  ['ties', { density: 0.2 }],
  ['ties', { density: 0.7 }],
  ['median', {}],
])(
  'a sampled preview of %s with %j is near the exact one, and says it is sampled',
  async (method, parameters) => {
    const shape = [1024, 512];
    const base = noise(shape[0] * shape[1], 0);
    // Later rows change more, so that a sample from one end would be far off.
    const expert = (seed) =>
      noise(base.length, seed).map(
        (change, index) => base[index] + change * (index / base.length) ** seed,
      );
    const [baseFile, ...experts] = [base, expert(1), expert(2), expert(3)].map((w) =>
      modelFile({ w: tensor(w, shape) }),
    );
    const step = stepOf(method, baseFile, experts, parameters);
    const [sampled, exact] = [await preview(step, false), await preview(step, true)];
    expect(sampled.coverage).toBeLessThan(0.1);
    const figures = ({ conflictRate, leftAtBase, wins, changeKept }) => [
      conflictRate,
      leftAtBase,
      ...wins,
      ...changeKept,
    ];
    figures(exact).forEach((value, index) =>
      expect(Math.abs(figures(sampled)[index] - value)).toBeLessThan(0.02),
    );
  },
);

test('without a base nothing is measured', async () => {
  const step = vectorStep('linear', { experts: [[1], [-1]] });
  expect((await merge(step)).report).toMatchObject({ conflictRate: null, wins: null, charts: [] });
  expect(await refusal(preview(step, true))).toMatch(/from a base/);
});
