import { describe, expect, test } from 'vitest';
import { CHUNK } from '../../src/compute/memory';
import { SLICE } from '../../src/compute/spans';
import { merge, mergeVectors, refusal, stepOf } from '../support/engine';
import { dot, eachElement, electedMean, minus, trimmed } from '../support/naive';
import { expectValues, integers, noise, nudged, total } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';

const METHODS = ['ties', 'task_arithmetic', 'linear', 'fisher', 'fisher_median', 'median'];

describe('TIES', () => {
  test.each([
    [1, 1],
    [17, 40],
    [CHUNK + 1, 6],
    [SLICE + 1, 2],
  ])(
    'of %i weights and %i experts keeps the first of equal magnitudes',
    async (count, expertCount) => {
      const base = integers(count, 0, 50);
      const experts = Array.from({ length: expertCount }, (_, expert) =>
        minus(base, integers(count, expert + 1, 5)),
      );
      const changes = experts.map((expert) => trimmed(minus(expert, base), 0.3));
      const { values } = await mergeVectors('ties', { base, experts }, { density: 0.3 });
      expectValues(
        values,
        eachElement(changes, (at, index) => base[index] + electedMean(at)),
        1e-5,
      );
    },
  );

  test('a sum of exactly zero elects plus', async () => {
    expectValues((await mergeVectors('ties', { base: [0], experts: [[-2], [2]] })).values, [2]);
  });

  test('a list gives each expert its own value', async () => {
    const models = {
      base: [0, 0],
      experts: [
        [4, 1],
        [2, 8],
      ],
    };
    expectValues(
      (await mergeVectors('ties', models, { density: '0.5,1', weight: '3,1' })).values,
      [3.5, 8],
    );
  });
});

describe('the Fisher average', () => {
  test('weighs by Fisher value times weight, and by weight alone where no expert cares', async () => {
    const weights = [1, 0.5, 2];
    const experts = [1, 2, 3].map((seed) => noise(CHUNK + 9, seed));
    const fisher = [4, 5, 6].map((seed) =>
      noise(CHUNK + 9, seed).map((value) => Math.max(0, value)),
    );
    const expected = eachElement(experts, (at, index) => {
      const scaled = weights.map((weight, expert) => weight * fisher[expert][index]);
      const shares = total(scaled) > 0 ? scaled : weights;
      return dot(at, shares) / total(shares);
    });
    expectValues(
      (await mergeVectors('fisher', { experts, fisher }, { weight: weights.join() })).values,
      expected,
      1e-6,
    );
  });

  test.each([2 ** -145, 2 ** 126])('works with Fisher values near %d', async (unit) => {
    const models = { experts: [[0], [1]], fisher: [[unit], [3 * unit]] };
    expectValues((await mergeVectors('fisher', models)).values, [0.75], 1e-6);
  });
});

describe.each(METHODS)('%s', (method) => {
  const fisher = [
    [1, 2],
    [3, 4],
  ];

  test('leaves what no expert changed exactly as it is', async () => {
    const base = Float32Array.of(0.1, -Infinity);
    const { values, report } = await mergeVectors(method, { base, experts: [base, base], fisher });
    expectValues(values, base);
    expect(report).toMatchObject({ conflictRate: 0, leftAtBase: 1, wins: [0, 0] });
  });

  test('of one expert is that expert', async () => {
    const base = noise(50, 1);
    const expert = nudged(base, 2);
    const { values } = await mergeVectors(method, {
      base,
      experts: [expert],
      fisher: [base.map(Math.abs)],
    });
    expectValues(values, expert, 1e-7);
  });

  test.each([NaN, Infinity])('names the expert that holds %d', async (value) => {
    const work = mergeVectors(method, {
      base: [0, 0],
      experts: [
        [1, 1],
        [1, value],
      ],
      fisher,
    });
    expect(await refusal(work)).toMatch(
      /expert1.safetensors.*"w" has NaN or infinity at element 1/,
    );
  });
});

describe('types', () => {
  const bf16 = (...values) => tensor(values, [values.length], 'BF16');

  test("the result has the base's type and is rounded once, to nearest", async () => {
    const experts = [
      [1.001, 1.003],
      [1.002, 1.003],
    ];
    const { tensors } = await merge(
      stepOf(
        'task_arithmetic',
        modelFile({ w: bf16(1, 1) }),
        experts.map((w) => modelFile({ w })),
      ),
    );
    expect([tensors.w.dtype, ...tensors.w.values]).toEqual(['BF16', 1, 1 + 2 ** -7]);
  });

  test.each([
    ['float16', { out_dtype: 'float16' }, 40_000, /too large for F16/],
    ['float32', {}, 3e38, /too large for F32/],
  ])('a result beyond %s is refused', async (_, parameters, value, cause) => {
    const models = { base: [0], experts: [[value], [value]] };
    expect(await refusal(mergeVectors('task_arithmetic', models, parameters))).toMatch(cause);
    expect(
      await refusal(mergeVectors('linear', models, { ...parameters, normalize: false })),
    ).toMatch(cause);
  });
});

test.each([
  ['tise', {}, /Did you mean "ties"/],
  ['ties', { densty: 0.5 }, /Did you mean "density"/],
  ['ties', { density: 0 }, /above 0 and at most 1/],
  ['ties', { density: 'half' }, /"half" is not allowed/],
  ['ties', { lambda: '' }, /lambda/],
  ['ties', { weight: '1,2,3' }, /3 values for 2 experts/],
  ['ties', { normalize: 'maybe' }, /true or false/],
  ['linear', { weight: '1,-1' }, /sum to 0/],
  ['fisher', {}, /0 Fisher files for 2 experts/],
])('%s with %j is refused', async (method, parameters, cause) => {
  expect(
    await refusal(mergeVectors(method, { base: [0], experts: [[1], [2]] }, parameters)),
  ).toMatch(cause);
});

test('a method on changes needs a base', async () => {
  expect(await refusal(mergeVectors('ties', { experts: [[1], [2]] }))).toMatch(/needs the base/);
});
