import { join } from 'node:path';
import { expect, test } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { floatView } from '../../src/checkpoint/quantized';
import { rounded } from '../../src/methods/quantize/learned/levels';
import { headingOf, onGrid, positionScaled } from '../../src/methods/quantize/learned/psgd/scaling';
import { sgd } from '../../src/train/optimisers';
import { valuesOf } from '../support/engine';
import { share } from '../support/numbers';
import { expectClose, learn, VIT } from './support';

const W = [0.9, -0.4, 0.1, 0.5];

test('a step moves each weight by its distance from the grid', () => {
  const weights = Float32Array.from(W);
  expectClose(rounded(onGrid(3), weights), [0.9, -0.3, 0, 0.6]);
  positionScaled(headingOf(weights, 3).target, 10, sgd(), 0)(4)(
    weights,
    Float32Array.of(1, 1, 1, -1),
    0.01,
  );
  expectClose(weights, [0.9, -0.41, 0.09, 0.51]);
});

const onThirds = (weights, into) => (into[0] = 0.3 * Math.round(weights[0] / 0.3));

test('that scale is 1 over the squared slope of the warped coordinate', () => {
  const epsilon = 1e-3;
  const rise = (distance) => Math.sqrt(distance + epsilon) - Math.sqrt(epsilon);
  const warped = (x, point) =>
    2 * Math.sign(x - point) * rise(Math.abs(x - point)) + ((4 * point) / 0.3) * rise(0.15);
  expectClose([warped(0.45, 0.3), warped(0.45, 0.6)], [2.141786, 2.141786]);
  const slope = (warped(0.400001, 0.3) - warped(0.399999, 0.3)) / 2e-6;
  const weights = Float32Array.of(0.4);
  positionScaled(onThirds, 1, sgd(), epsilon)(1)(weights, Float32Array.of(1), 1);
  expectClose([0.4 - weights[0], 1 / slope ** 2], [0.101, 0.101]);
});

test('epsilon decides how long a weight sticks to a grid point', () => {
  const after = (steps, epsilon) => {
    // In float64 and measured from the grid point, so that a step of 1e-9 still moves it.
    const [x, target] = [Float64Array.of(0.2), 0.3];
    const update = positionScaled((_, into) => (into[0] = 0), 1, sgd(), epsilon)(1);
    x[0] -= target;
    for (let step = 0; step < steps; step++) update(x, Float64Array.of(x[0] + target - 0.4), 1);
    return x[0] + target;
  };
  expectClose([after(100, 0), after(1000, 0), after(1000, 1e-8)], [0.299999, 0.3, 0.4], 1e-6);
});

test('weights gather on the grid, which plain SGD does not do, and the unrounded ones are kept', async () => {
  const distanceAt = async (strength) => {
    const report = await learn('psgd', VIT, {
      bits: 3,
      strength,
      steps: 120,
      batch_size: 16,
      format: 'qdq',
    });
    expect(report.learning.exportGap).toBeLessThan(1e-3);
    const { byName } = await openCheckpoint(
      join(report.output, 'weightsmith-parts', 'trained.safetensors'),
    );
    const { name } = report.layers[3];
    const weights = Float32Array.from(valuesOf(byName.get(name)));
    const onIt = rounded(onGrid(3), weights);
    expectClose(valuesOf(floatView(await openCheckpoint(report.output)).byName.get(name)), onIt);
    return share(
      weights.length,
      (at) =>
        Math.abs(weights[at] - onIt[at]) <
        0.1 * onGrid(3)(weights, new Float32Array(weights.length)),
    );
  };
  expect(await distanceAt(10)).toBeGreaterThan(1.1 * (await distanceAt(0)));
}, 60_000);

test('toward zero, inner layers come out as sparse as asked, and the strength is chosen on held-out examples', async () => {
  const { output, layers, learning } = await learn('psgd', VIT, {
    target: 'zero',
    sparsity: 0.7,
    steps: 8,
    batch_size: 16,
    tolerance: 100,
    format: 'float',
  });
  const { byName } = await openCheckpoint(output);
  const zerosIn = ({ name }) =>
    share(
      byName.get(name).count,
      (
        (values) => (at) =>
          values[at] === 0
      )(valuesOf(byName.get(name))),
    );
  expect(
    zerosIn(layers.find(({ name }) => name.includes('query') || name.includes('q_proj'))),
  ).toBeCloseTo(0.7, 2);
  expect(zerosIn(layers.find(({ module }) => module === 'classifier'))).toBeLessThan(0.1);
  expect(learning.trials).toEqual([expect.objectContaining({ strength: 10 })]);
});
