import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { CHUNK } from '../../src/compute/memory';
import { mergeVectors, refusal } from '../support/engine';
import { eachElement, fisherMedian, keptChanges } from '../support/naive';
import { expectValues, integers, noise, QUICK, total } from '../support/numbers';

function fromZero(changes, fisher, parameters = {}, method = 'fisher_median') {
  return mergeVectors(
    method,
    { base: new Float32Array(changes[0].length), experts: changes, fisher },
    parameters,
  );
}

const single = (values) => values.map((value) => [value]);

/** Small whole numbers, so that ties, zero sums and exact halves are common. */
function crowded(experts, count, seed) {
  const rows = (offset, limit) =>
    Array.from({ length: experts }, (_, expert) => integers(count, seed + offset + expert, limit));
  return { changes: rows(0, 4), fisher: rows(1000, 2).map((row) => row.map(Math.abs)) };
}

function naive({ changes, fisher }, keep) {
  return eachElement(changes, (at, index) =>
    fisherMedian(
      at,
      fisher.map((row) => row[index]),
      keep,
    ),
  );
}

test.each([
  [[3, 1, -2], [1, 5, 9], 2, 1],
  [[3, 1, -2], [1, 5, 9], 3, 0],
  [[3, 1, -2], [1, 5, 9], 1, 3],
  [[4, -1, -2], [2, 1, 0.5], 2, 4],
  [[4, -1, -2], [1, 1, 0.5], 2, 0],
  [[1, 3], [2, 2], 2, 2],
  [[1, 3], [0, 0], 2, 2],
  [[2, -2], [1, 1], 2, 0],
  [[1, 3], [1e-44, 3e-44], 2, 3],
])(
  'changes %j with Fisher values %j and top_k %i give %i',
  async (changes, fisher, topK, expected) => {
    expectValues((await fromZero(single(changes), single(fisher), { top_k: topK })).values, [
      expected,
    ]);
  },
);

describe('against the definition', () => {
  const cases = fc.tuple(fc.integer({ min: 1, max: 9 }), fc.nat(100), fc.nat(1e6));

  test('for any number of experts and any top_k', () =>
    fc.assert(
      fc.asyncProperty(cases, async ([experts, pick, seed]) => {
        const [data, topK] = [crowded(experts, 101, seed), 1 + (pick % experts)];
        expectValues(
          (await fromZero(data.changes, data.fisher, { top_k: topK })).values,
          naive(data, topK),
        );
      }),
      QUICK,
    ));

  test.each([
    [3, CHUNK + 7, { keep: 'above_mean' }, 'above_mean'],
    [7, 500, { keep: 'above_mean' }, 'above_mean'],
    [5, 500, { keep_ratio: 0.5 }, 2],
    [5, 500, { keep_ratio: 0.01 }, 1],
    [70, 40, {}, 42],
  ])('for %i experts, %i weights and %j', async (experts, count, parameters, keep) => {
    const data = crowded(experts, count, 5);
    expectValues((await fromZero(data.changes, data.fisher, parameters)).values, naive(data, keep));
  });

  test('no value is nearer to the kept changes, and negating them negates the result', async () => {
    const changes = [1, 2, 3, 4, 5].map((seed) => noise(300, seed));
    const fisher = [6, 7, 8, 9, 10].map((seed) => noise(300, seed).map((value) => value ** 4));
    const { values } = await fromZero(changes, fisher, { top_k: 3 });
    values.forEach((result, index) => {
      const kept = keptChanges(
        changes.map((row) => row[index]),
        fisher.map((row) => row[index]),
        3,
      );
      const cost = (at) => total(kept.map(({ value, weight }) => weight * Math.abs(value - at)));
      expect(cost(result)).toBeLessThanOrEqual(
        Math.min(...kept.map(({ value }) => cost(value))) + 1e-9,
      );
    });
    const negate = (row) => row.map((value) => -value);
    expectValues(
      (await fromZero(changes.map(negate), fisher, { top_k: 3 })).values,
      negate(values),
    );
  });
});

test('lambda scales the median before it is added to the base', async () => {
  const models = { base: [10], experts: single([13, 11, 8]), fisher: single([1, 5, 9]) };
  const { values, report } = await mergeVectors('fisher_median', models, { lambda: 1.5 });
  expect([values[0], report.wins]).toEqual([11.5, [0, 1, 0]]);
});

test.each([
  [1, 1],
  [2, 2],
  [3, 2],
  [5, 3],
  [8, 4],
])('of %i experts, %i are kept by default', async (experts, topK) => {
  const ones = single(Array(experts).fill(1));
  const { report } = await fromZero(ones, ones);
  expect(report.parameters.top_k).toBe(topK);
  expect(/play no part/.test(report.notes.join())).toBe(topK === 1);
});

test('without Fisher values the result is a plain median, and is called one', async () => {
  const { changes } = crowded(4, 200, 1);
  const { values, report } = await fromZero(changes, []);
  expectValues(values, naive({ changes, fisher: changes.map((row) => row.map(() => 1)) }, 2));
  expect(report.method).toBe('median');
  expect(report.warnings.join()).toContain('plain median');
});

test.each([-1, NaN, Infinity])('a Fisher value of %d is bad input', async (value) => {
  expect(await refusal(fromZero(single([1, 2]), single([1, value])))).toMatch(
    /fisher.safetensors.*negative or non-finite/,
  );
});

test.each([
  [{ top_k: 3 }, /more than the 2 experts/],
  [{ top_k: 1.5 }, /whole number/],
  [{ top_k: 1, keep_ratio: 0.5 }, /only one of the two/],
  [{ top_k: 1, keep: 'above_mean' }, /only one of the three/],
])('%j is refused', async (parameters, cause) => {
  expect(await refusal(fromZero(single([1, 2]), single([1, 1]), parameters))).toMatch(cause);
});
