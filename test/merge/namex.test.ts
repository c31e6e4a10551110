import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Gram } from '../../src/methods/merge/geometric/gram';
import { namex } from '../../src/methods/merge/geometric/namex';
import { bargain } from '../../src/methods/merge/geometric/nash';
import { merge, mergeVectors, stepOf } from '../support/engine';
import { expectValues, noise, QUICK, total } from '../support/numbers';
import { modelFile } from '../support/safetensors';

function dot(a, b) {
  let sum = 0;
  for (let at = 0; at < a.length; at++) sum += a[at] * b[at];
  return sum;
}

const cosine = (a, b) => dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
const gramOf = (taus) => Gram.of(taus.length, (i, j) => dot(taus[i], taus[j]));
const combined = (taus, weights) =>
  taus[0].map((_, at) => total(taus.map((tau, expert) => weights[expert] * tau[at])));
const stepOfBargain = (taus) => combined(taus, bargain(gramOf(taus)).weights);

function gaussians(count, seed) {
  const [radii, turns] = [noise(count, 2 * seed), noise(count, 2 * seed + 1)];
  return Float64Array.from(
    radii,
    (radius, at) =>
      Math.sqrt(-2 * Math.log(Math.max(1e-9, (radius + 1) / 2))) * Math.cos(Math.PI * turns[at]),
  );
}

// prettier-ignore
const WORKED = [
  { taus: [[3, 0], [0, 4]], weights: [1 / 3, 1 / 4], gains: [3, 4] },
  { taus: [[1, 0, 0], [1, 1, 0], [-1, 1, 2]], weights: [1, 0.5, 0.5], gains: [1, 2, 2] },
  { taus: [[1, 0], [-1, 1]], weights: [1.84776, 1.30656], gains: [0.5412, 0.76537] },
];

test.each(WORKED)('the bargain over $taus has the worked weights', ({ taus, weights, gains }) => {
  expectValues(bargain(gramOf(taus)).weights, weights, 1e-5);
  const step = stepOfBargain(taus);
  expectValues(
    taus.map((tau) => dot(tau, step)),
    gains,
    1e-5,
  );
  expect(dot(step, step)).toBeCloseTo(taus.length);
});

test('every gain is the inverse of its weight, and no length matters', () => {
  const lengths = fc.array(fc.integer({ min: -3, max: 3 }), { minLength: 1, maxLength: 20 });
  fc.assert(
    fc.property(lengths, fc.nat(1000), (powers, seed) => {
      const taus = powers.map((_, expert) => gaussians(48, 50 * seed + expert));
      const { weights } = bargain(gramOf(taus));
      const step = combined(taus, weights);
      taus.forEach((tau, expert) => expect(weights[expert] * dot(tau, step)).toBeCloseTo(1, 6));
      const stretched = taus.map((tau, expert) => tau.map((value) => value * 10 ** powers[expert]));
      expectValues(stepOfBargain(stretched), step, 1e-6);
    }),
    QUICK,
  );
});

test('changes centred on their mean reach no agreement', () => {
  const taus = [1, 2, 3, 4].map((seed) => gaussians(32, seed));
  const mean = combined(taus, [0.25, 0.25, 0.25, 0.25]);
  const centred = taus.map((tau) => tau.map((value, at) => value - mean[at]));
  expect(bargain(gramOf(centred))).toMatchObject({ agreed: false, weights: [1, 1, 1, 1] });
});

test('opposite experts are added with equal weights, and the user is told', async () => {
  const experts = [2, -1].map((change) => [5 + change, 7]);
  const { values, report } = await mergeVectors('namex', { base: [5, 7], experts }, { lambda: 1 });
  expectValues(values, [6, 7]);
  expect(report.warnings.join()).toMatch(/No agreement in 1 tensor/);
  expect(report.charts.find(({ title }) => title === 'Nash weights').cells[0][0].marked).toBe(true);
});

test.each([2, 3, 4, 7])("the step of %i experts is as long as task arithmetic's", async (count) => {
  const base = noise(4099, 0);
  const experts = Array.from({ length: count }, (_, expert) => {
    const change = noise(base.length, expert + 1);
    return base.map((value, at) => value + 0.1 * (expert + 1) * change[at]);
  });
  const taus = experts.map((values) => Array.from(values, (value, at) => value - base[at]));
  const added = combined(
    taus,
    taus.map(() => 1),
  );
  const stretch = 0.3 * Math.sqrt(dot(added, added) / count);
  const expected = stepOfBargain(taus).map((value, at) => base[at] + stretch * value);
  // An expert that changes nothing takes no part.
  const { values } = await mergeVectors('namex', { base, experts: [...experts, base] });
  expectValues(values, expected, 1e-6);
});

test('the charts show the weights, cosines and steps', async () => {
  const model = (w, name) => modelFile({ 'h.0.w': w, 'h.1.w': [0, 0] }, name);
  const experts = [model([3, 0], 'a'), model([0, 4], 'b')];
  const { report } = await merge(stepOf('namex', model([0, 0], 'base'), experts));
  const chart = (title) => report.charts.find((found) => found.title.startsWith(title));
  const cellsOf = (title) => chart(title).cells.flatMap((row) => row.map(({ value }) => value));
  expectValues(cellsOf('Nash weights'), [4 / 7, 3 / 7], 1e-9);
  expectValues(cellsOf('Cosines by layer'), [0]);
  expectValues(chart('How well').values, [Math.SQRT1_2, 0.6, Math.SQRT1_2, 0.8], 1e-9);
  const lengths = chart('Changes and steps').series.map(({ points: [, [x, y]] }) =>
    Math.hypot(x, y),
  );
  expectValues(lengths, [3, 4, 5, 2.5], 1e-9);
});

test('an expert that a slice leaves out has no weight there', () => {
  const findings = { agreed: true, shares: [0.2, 0.8], coefficients: [1, 4] };
  const tensor = { name: 'h.0.w', modulePath: 'h.0.w', elements: 2, members: [2, 0] };
  const examined = { ...tensor, findings: { ...findings, products: [16, 0, 0, 1] } };
  const [shares] = namex.charts([examined], ['a', 'b', 'c'], {});
  expect(shares.cells[0].map(({ value }) => value)).toEqual([0.8, 0, 0.2]);
});

test('one long change does not drown out the others', () => {
  const least = { nash: 0, mean: 0 };
  const draws = 60;
  for (let draw = 0; draw < draws; draw++) {
    const shared = gaussians(256, 9 * draw + 8);
    const taus = Array.from({ length: 8 }, (_, expert) =>
      gaussians(256, 9 * draw + expert).map(
        (value, at) => (value + 0.3 * shared[at]) * (expert === 0 ? 10 : 1),
      ),
    );
    const worst = (step) => Math.min(...taus.map((tau) => cosine(tau, step))) / draws;
    least.nash += worst(stepOfBargain(taus));
    least.mean += worst(combined(taus, new Array(8).fill(1)));
  }
  expectValues([least.nash, least.mean], [0.4, 0.13], 0.02);
});

const [INPUTS, HIDDEN, OUTPUTS, SUBSPACE] = [32, 64, 8, 4];

function apply(matrix, vector) {
  const out = new Float64Array(matrix.length / vector.length);
  for (let row = 0, cell = 0; row < out.length; row++) {
    let sum = 0;
    for (let at = 0; at < vector.length; at++) sum += matrix[cell++] * vector[at];
    out[row] = sum;
  }
  return out;
}

function forward({ first, second }, input) {
  const hidden = apply(first, input);
  for (let at = 0; at < HIDDEN; at++) hidden[at] = Math.tanh(hidden[at]);
  return { hidden, output: apply(second, hidden) };
}

/** Inputs from a subspace of its own; targets are the base's outputs plus a linear map. */
function regressionTask(base, size, seed, examples) {
  const basis = gaussians(INPUTS * SUBSPACE, seed).map((value) => value / Math.sqrt(SUBSPACE));
  const map = gaussians(OUTPUTS * SUBSPACE, seed + 1).map((value) => value * size);
  const all = Array.from({ length: 2 * examples }, (_, index) => {
    const draws = gaussians(SUBSPACE + INPUTS, 1000 * seed + index);
    const place = draws.subarray(0, SUBSPACE);
    const input = apply(basis, place).map((value, at) => value + 0.05 * draws[SUBSPACE + at]);
    const shift = apply(map, place);
    return { input, target: forward(base, input).output.map((value, at) => value + shift[at]) };
  });
  return { train: all.slice(0, examples), heldOut: all.slice(examples) };
}

function addOuter(matrix, column, row, factor) {
  for (let i = 0, cell = 0; i < column.length; i++) {
    const scaled = factor * column[i];
    for (let j = 0; j < row.length; j++) matrix[cell++] += scaled * row[j];
  }
}

function fineTune(model, examples, steps) {
  const rate = (-0.1 * 2) / (examples.length * OUTPUTS);
  for (let step = 0; step < steps; step++) {
    const next = { first: model.first.slice(), second: model.second.slice() };
    for (const { input, target } of examples) {
      const { hidden, output: error } = forward(model, input);
      const back = new Float64Array(HIDDEN);
      for (let out = 0; out < OUTPUTS; out++) {
        error[out] -= target[out];
        for (let at = 0; at < HIDDEN; at++)
          back[at] += error[out] * model.second[out * HIDDEN + at] * (1 - hidden[at] * hidden[at]);
      }
      addOuter(next.second, error, hidden, rate);
      addOuter(next.first, back, input, rate);
    }
    model = next;
  }
  return model;
}

function squaredError(model, examples) {
  const errors = examples.map(({ input, target }) =>
    forward(model, input).output.map((value, at) => value - target[at]),
  );
  return total(errors.map((error) => dot(error, error)));
}

/** Held-out error over the base's, per task, at each method's best lambda. */
async function compareOnTasks(sizes) {
  const base = {
    first: gaussians(HIDDEN * INPUTS, 1).map((value) => value / Math.sqrt(INPUTS)),
    second: gaussians(OUTPUTS * HIDDEN, 2).map((value) => value / Math.sqrt(HIDDEN)),
  };
  const tasks = sizes.map((size, task) => regressionTask(base, size, 10 + 2 * task, 32));
  const experts = tasks.map(({ train }, task) => modelFile(fineTune(base, train, 50), `t${task}`));
  const best = async (method) => {
    const { tensors } = await merge(stepOf(method, modelFile(base), experts, { lambda: 1 }));
    const tried = [0.2, 0.3, 0.45, 0.6, 0.8, 1].map((lambda) => {
      const part = (name) =>
        base[name].map((value, at) => value + lambda * (tensors[name].values[at] - value));
      const model = { first: part('first'), second: part('second') };
      const errors = tasks.map(
        ({ heldOut }) => squaredError(model, heldOut) / squaredError(base, heldOut),
      );
      return { mean: total(errors) / errors.length, worst: Math.max(...errors) };
    });
    return tried.sort((a, b) => a.mean - b.mean)[0];
  };
  return { nash: await best('namex'), added: await best('task_arithmetic') };
}

test('it beats task arithmetic where one task is larger, and ties where none is', async () => {
  const uneven = await compareOnTasks([0.6, 0.15, 0.15, 0.15]);
  const even = await compareOnTasks([0.15, 0.15, 0.15, 0.15]);
  expect(uneven.nash.mean).toBeLessThan(0.85 * uneven.added.mean);
  expect(uneven.nash.worst).toBeLessThan(uneven.added.worst);
  expect(Math.abs(even.nash.mean - even.added.mean)).toBeLessThan(0.05);
});
