import { describe, expect, test } from 'vitest';
import { CHUNK } from '../../src/compute/memory';
import { MERGE_METHODS } from '../../src/methods/registry';
import { merge, mergeVectors, refusal, stepOf } from '../support/engine';
import { eachElement, minus } from '../support/naive';
import { expectValues, integers, noise, nudged, share, total } from '../support/numbers';
import { modelFile, readSafetensors, tensor } from '../support/safetensors';
import { fixture } from '../support/scratch';
import { band, fusionScores, norm, ram, sce } from '../support/sparse';

const file = (name) => fixture('sparse', `${name}.safetensors`);
const results = readSafetensors(file('results'));
const cases = Object.entries<[string, string, object]>(JSON.parse(results.metadata.cases));

test.each(cases)("%s gives mergekit's result", async (name, [method, experts, parameters]) => {
  const given = Object.entries(parameters).map(([key, value]) => [key, String(value)]);
  const { tensors } = await merge(
    stepOf(method, file('base'), [...experts].map(file), Object.fromEntries(given)),
  );
  expect(Object.keys(tensors)).toHaveLength(5);
  for (const key in tensors)
    expectValues(tensors[key].values, results.tensors[`${name}/${key}`].values, 1e-6);
});

const LONG = CHUNK + 37;
const onZeros = (experts) => ({ base: new Float32Array(experts[0].length), experts });

describe('breadcrumbs', () => {
  test.each([
    [1, 0.5, 0.01],
    [40, 0.5, 0],
    [40, 0.9, 0.5],
    [LONG, 0.4, 0.15],
  ])(
    'of %i weights at density %d and gamma %d ranks equal magnitudes by place',
    async (count, density, gamma) => {
      const changes = [integers(count, 1, 5), noise(count, 2)];
      const { values } = await mergeVectors('breadcrumbs', onZeros(changes), { density, gamma });
      const kept = changes.map((change) => band(change, density, gamma));
      expectValues(values, eachElement(kept, total), 1e-6);
    },
  );
});

test.each(['ties', 'breadcrumbs', 'dare_linear', 'della_linear'])(
  '%s rescales to the sum of magnitudes that the change had',
  async (method) => {
    const change = noise(LONG, 1);
    const { values } = await mergeVectors(method, onZeros([change]), {
      density: 0.3,
      rescale: true,
    });
    expect(norm(values) / norm(change)).toBeCloseTo(1, 5);
    expect(share(LONG, (index) => values[index] !== 0)).toBeCloseTo(0.3, 1);
  },
);

test('a change too large to rescale is refused', async () => {
  const work = mergeVectors('ties', onZeros([new Float32Array(64).fill(3e38)]), {
    density: 0.5,
    rescale: true,
  });
  expect(await refusal(work)).toMatch(/too large to rescale/);
});

test('SCE selects across chunks, and the first of equal variances', async () => {
  const changes = [1, 2, 3].map((seed) => integers(LONG, seed, 2 + seed));
  const { values, report } = await mergeVectors('sce', onZeros(changes), { select_topk: 0.25 });
  expectValues(values, sce(changes, 0.25), 1e-5);
  const chart = report.charts.find(({ title }) => title === 'Coefficients');
  expect(total(chart.values)).toBeCloseTo(1, 6);
  expect(chart.values[2]).toBeGreaterThan(chart.values[0]);
});

test('RAM+ counts shared and unique changes across chunks', async () => {
  const changes = [1, 2, 3].map((seed) => noise(LONG, seed));
  const parameters = { epsilon: 0.75, r: 0.5, alpha: 2 };
  const { values, report } = await mergeVectors('ramplus_tl', onZeros(changes), parameters);
  expectValues(values, ram(changes, 0.75, 0.5, 2), 1e-6);
  const { unique, shared } = report.tensors[0].findings;
  expect(unique[0]).toBeCloseTo(0.25 * 0.75 ** 2, 2);
  expect(unique[0] + shared[0]).toBeCloseTo(0.25, 2);
});

test('NearSwap moves no further than t', async () => {
  const { values } = await mergeVectors(
    'nearswap',
    { base: [1, 1, 1, 1], experts: [[1, 1.25, 3, -3]] },
    { t: 0.5 },
  );
  expectValues(values, [1, 1.25, 1.5, 0.5]);
});

describe('Arcee Fusion', () => {
  test.each([
    [[1, 2], 0.3],
    [[130, 511], 0.001],
    [[2, LONG], 0.5],
    [[50, 7, 3], 9],
  ])('of shape %j and changes of %d takes those above the threshold', async (shape, size) => {
    const base = noise(
      shape.reduce((count, axis) => count * axis),
      1,
    );
    const steps = noise(base.length, 2);
    const expert = base.map((value, index) => value + size * steps[index] ** 3);
    const { values, report } = await mergeVectors('arcee_fusion', {
      base: tensor(base, shape),
      experts: [tensor(expert, shape)],
    });
    const { scores, threshold } = fusionScores(base, expert, shape.at(-1));
    const expected = base.map((value, index) =>
      scores[index] >= threshold ? expert[index] : value,
    );
    expectValues(values, expected, 1e-6);
    const { findings } = report.tensors[0];
    expect(Number(findings.threshold) / threshold).toBeCloseTo(1, 5);
    expect(findings.changeTaken).toBeCloseTo(
      norm(minus(expected, base)) / norm(minus(expert, base)),
      4,
    );
  });

  test('takes all of one column, whose softmax cannot move', async () => {
    const models = { base: tensor([1, 2, 3], [3, 1]), experts: [tensor([2, 2, 7], [3, 1])] };
    expectValues((await mergeVectors('arcee_fusion', models)).values, [2, 2, 7]);
  });
});

const SPARSE = /^(dare|della|breadcrumbs|sce|ram|nearswap|arcee)/;
describe.each(MERGE_METHODS.filter(({ id }) => SPARSE.test(id)))(
  '$id',
  ({ id, needs, parameters: specs }) => {
    const parameters = Object.fromEntries(
      specs.flatMap(({ name, suggested }) => (suggested === undefined ? [] : [[name, suggested]])),
    );
    const few = (experts) => experts.slice(0, needs.experts?.max);

    test('leaves what no expert changed, and copes with the smallest tensors', async () => {
      const model = (value) =>
        modelFile({
          frozen: Float32Array.of(0.1, -Infinity, 3),
          scalar: tensor([value], []),
          column: tensor([value, 1], [2, 1]),
          empty: tensor([], [2, 0]),
        });
      const { tensors } = await merge(stepOf(id, model(1), few([model(2), model(3)]), parameters));
      expectValues(tensors.frozen.values, Float32Array.of(0.1, -Infinity, 3));
      for (const value of [...tensors.scalar.values, ...tensors.column.values]) {
        expect(value).toBeGreaterThanOrEqual(1);
        expect(value).toBeLessThanOrEqual(4);
      }
    });

    test('names the expert that holds NaN', async () => {
      const experts = few([tensor([1, NaN], [2], 'BF16'), [1, 1]]);
      expect(await refusal(mergeVectors(id, { base: [0, 0], experts }, parameters))).toMatch(
        /expert0.safetensors.*"w" has NaN or infinity at element 1/,
      );
    });

    test('has at most a dozen candidates for tuning', () => {
      const counts = specs.map(({ tuning }) => tuning?.values.length ?? 1);
      expect(counts.reduce((product, count) => product * count, 1)).toBeLessThanOrEqual(12);
    });
  },
);

test('bfloat16 experts give what their values give in float32', async () => {
  const base = nudged(integers(LONG, 0, 50), 9);
  const experts = [1, 2].map((seed) => integers(LONG, seed, 50));
  const narrow = experts.map((values) => tensor(values, [LONG], 'BF16'));
  expectValues(
    (await mergeVectors('task_arithmetic', { base, experts: narrow })).values,
    (await mergeVectors('task_arithmetic', { base, experts })).values,
  );
});

test.each([
  ['della', { density: 0.9 }, /0.9 plus or minus epsilon 0.15.*below 0.1/s],
  ['della_linear', { density: '0.5,0.1' }, /Density 0.1 plus or minus/],
  ['dare_ties', { density: 0 }, /above 0 and at most 1/],
  ['nearswap', {}, /exactly 1 model besides the base/],
  ['arcee_fusion', {}, /exactly 1 model besides the base/],
])('%s with %j is refused', async (method, parameters, cause) => {
  expect(await refusal(mergeVectors(method, onZeros([[1], [2]]), parameters))).toMatch(cause);
});
