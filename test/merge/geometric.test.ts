import { describe, expect, test } from 'vitest';
import { merge, mergeVectors, refusal, stepOf } from '../support/engine';
import { expectValues, noise, nudged, total } from '../support/numbers';
import { modelFile, readSafetensors, tensor } from '../support/safetensors';
import { fixture } from '../support/scratch';

const file = (name) => fixture('geometric', `${name}.safetensors`);
const results = readSafetensors(file('results'));
const cases = JSON.parse(results.metadata.cases);

const dot = (a, b) => total(Array.from(a, (value: number, at) => value * b[at]));
const angle = (a, b) => Math.acos(dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b)));

test.each(Object.keys(cases))("%s gives mergekit's result", async (name) => {
  const [method, hasBase, experts, given] = cases[name];
  const parameters = Object.fromEntries(Object.keys(given).map((key) => [key, `${given[key]}`]));
  const { tensors } = await merge(
    stepOf(method, hasBase ? file('base') : undefined, [...experts].map(file), parameters),
  );
  expect(Object.keys(tensors)).toHaveLength(4);
  for (const key in tensors)
    expectValues(tensors[key].values, results.tensors[`${name}/${key}`].values, 3e-6);
});

const FORMS = [
  ['slerp', true, 1, { t: 0.37 }],
  ['nuslerp', true, 2, { weight: '0.3,0.8' }],
  ['nuslerp', false, 2, { weight: '0.3,0.8' }],
  ['nuslerp', false, 2, { weight: '0.3,0.8', nuslerp_flatten: false }],
  ['nuslerp', false, 2, { weight: '0.3,0.8', nuslerp_flatten: false, nuslerp_row_wise: true }],
  ['multislerp', true, 3, {}],
  ['multislerp', false, 3, { weight: '0.3,0.8,1.7' }],
  ['karcher', false, 3, {}],
  ['model_stock', true, 3, { filter_wise: true }],
  ['namex', true, 3, {}],
  ['passthrough', false, 1, {}],
] as const;

test.each(FORMS)(
  '%s (base: %s, %i experts, %j) leaves frozen tensors and masks as they are',
  async (method, hasBase, experts, parameters) => {
    const frozen = {
      ordinary: tensor(noise(77, 1), [7, 11]),
      tiny: noise(9, 2).map((value) => value * 1e-12),
      zeros: new Float32Array(5),
      mask: tensor(new Float32Array([0, -Infinity, 0.3, -3.4e38]), [2, 2]),
    };
    const model = (seed) => modelFile({ ...frozen, w: nudged(noise(40, 3), seed) }, `m${seed}`);
    const models = Array.from({ length: experts }, (_, seed) => model(seed));
    const { tensors } = await merge(
      stepOf(method, hasBase ? model(9) : undefined, models, parameters),
    );
    for (const [name, entry] of Object.entries(frozen))
      expectValues(tensors[name].values, 'dtype' in entry ? entry.values : entry);
  },
);

describe('slerp', () => {
  const base = noise(70_001, 1);
  const expert = nudged(base, 2, 0.8);

  test('ends exactly at its two models', async () => {
    const models = { base, experts: [expert] };
    expectValues((await mergeVectors('slerp', models, { t: 0 })).values, base);
    expectValues((await mergeVectors('slerp', models, { t: 1 })).values, expert);
  });

  test('turns by t times the angle, and keeps a common length', async () => {
    const { values, report } = await mergeVectors(
      'slerp',
      { base: [2, 0], experts: [[0, 2]] },
      { t: 1 / 3 },
    );
    expectValues(values, [Math.sqrt(3), 1], 1e-6);
    expect(report.charts.at(-1).extras[0].value).toBeCloseTo(90);
  });

  test('measures an angle far too small for float32', async () => {
    const near = nudged(base, 2, 1e-4);
    const { report } = await mergeVectors('slerp', { base, experts: [near] });
    const degrees = (angle(base, near) * 180) / Math.PI;
    expect(report.tensors[0].findings.angle / degrees).toBeCloseTo(1, 4);
  });

  test('leaves a mask out of the angle', async () => {
    const models = { base: [2, 0, -Infinity], experts: [[0, 2, -Infinity]] };
    const { values } = await mergeVectors('slerp', models);
    expectValues(values, [Math.SQRT2, Math.SQRT2, -Infinity], 1e-6);
  });

  test('names the model that has NaN or infinity', async () => {
    const refused = (base, expert) => refusal(mergeVectors('slerp', { base, experts: [expert] }));
    expect(await refused([1, 2, 3], [1, 2, Infinity])).toMatch(/expert0.*element 2/);
    expect(await refused([1, NaN, 3], [1, 2, 3])).toMatch(/base.*element 1/);
  });
});

test.each([
  [[3, 70_001], false],
  [[3, 70_001], true],
  [[1_901, 37], false],
  [[1_901, 37], true],
])('nuslerp follows each vector of %j across chunks (row-wise: %s)', async (shape, rowWise) => {
  const [rows, columns] = shape;
  const a = noise(rows * columns, 1);
  const b = nudged(a, 2, 0.7);
  const models = [a, b].map((values, at) => modelFile({ w: tensor(values, shape) }, `m${at}`));
  const parameters = { weight: '3,1', nuslerp_flatten: false, nuslerp_row_wise: rowWise };
  const { tensors } = await merge(stepOf('nuslerp', undefined, models, parameters));

  const expected = new Float64Array(a.length);
  const [vectors, length] = rowWise ? [columns, rows] : shape;
  for (let vector = 0; vector < vectors; vector++) {
    const place = (at) => (rowWise ? at * columns + vector : vector * columns + at);
    let [aa, ab, bb] = [0, 0, 0];
    for (let at = 0; at < length; at++) {
      aa += a[place(at)] ** 2;
      ab += a[place(at)] * b[place(at)];
      bb += b[place(at)] ** 2;
    }
    const arc = Math.acos(ab / Math.sqrt(aa * bb));
    const [ofA, ofB] = [0.75, 0.25].map((share) => Math.sin(share * arc) / Math.sin(arc));
    for (let at = 0; at < length; at++)
      expected[place(at)] = ofA * a[place(at)] + ofB * b[place(at)];
  }
  expectValues(tensors.w.values, expected, 1e-5);
});

test('the Karcher mean of directions in a plane is at the mean of their angles', async () => {
  const at = (turn, length) => [length * Math.cos(turn), length * Math.sin(turn)];
  const { values } = await mergeVectors('karcher', { experts: [at(0, 1), at(0.1, 2), at(2, 6)] });
  expectValues(values, at(0.7, 3), 1e-6);
});

test.each([
  ['nuslerp', [0, 0]],
  ['multislerp', [0, 0]],
  ['model_stock', [0, 0]],
  ['karcher', [1, 2]],
])('%s stays finite between opposite experts', async (method, expected) => {
  const experts = [1, -1].map((sign) => [sign, 2 * sign]);
  const { values } = await mergeVectors(method, { base: [0, 0], experts });
  expectValues(values, expected, 1e-6);
});

test('multislerp refuses weights that cannot be normalized', async () => {
  const work = mergeVectors('multislerp', { experts: [[1], [2]] }, { weight: '1,-1' });
  expect(await refusal(work)).toMatch(/sum to 0/);
});

test("model_stock takes the paper's ratio, draws it, and warns where it reverses", async () => {
  const at = (degrees) => [
    Math.cos((degrees * Math.PI) / 180),
    Math.sin((degrees * Math.PI) / 180),
  ];
  const stock = (half) =>
    mergeVectors('model_stock', { base: [0, 0], experts: [at(half), at(-half)] });
  const { values, report } = await stock(30);
  expectValues(values, [(2 / 3) * at(30)[0], 0], 1e-6);
  const [t, angles] = report.charts.slice(-2).map(({ extras }) => extras[0].value);
  expectValues([t, angles], [2 / 3, 60], 1e-5);
  expect(report.warnings.join()).not.toMatch(/oppose/);
  expect((await stock(70)).report.warnings.join()).toMatch(/oppose each other in 1 tensor/);
});

test('passthrough keeps every bit, scales around a mask, and refuses NaN', async () => {
  const w = new Float32Array([-0, 1e-45, -Infinity, 0.1, 3.4e38]);
  expect((await mergeVectors('passthrough', { experts: [w] })).values).toEqual(w);
  const scaled = await mergeVectors('passthrough', { experts: [[4, -Infinity]] }, { scale: 0 });
  expectValues(scaled.values, [0, -Infinity]);
  expect(await refusal(mergeVectors('passthrough', { experts: [[1, NaN]] }))).toMatch(/NaN/);
});
