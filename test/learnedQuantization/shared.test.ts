// The pieces that the quantizations which learn are built from, against finite differences and plain loops.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { gaussians, randomFrom } from '../../src/compute/random';
import { nearest } from '../../src/methods/quantize/learned/grids';
import { addCodes } from '../../src/methods/quantize/learned/ranged';
import { normaliseBatch } from '../../src/train/batchNorm';
import { addGenerator, freshGenerator } from '../../src/train/generator';
import { sgd } from '../../src/train/optimisers';
import { fakeQuantize } from '../../src/train/quantizers';
import { Plateau } from '../../src/train/schedules';
import { floatTensor } from '../../src/graph/builder';
import { noise, QUICK, total } from '../support/numbers';
import { nearest as toEven } from '../quantize/tinyNetworks';
import { evaluate, expectClose } from './support';

test('rounding sends ties to the even number', () => {
  fc.assert(
    fc.property(
      fc.integer({ min: -4000, max: 4000 }),
      (quarters) => nearest(quarters / 4) === toEven(quarters / 4),
    ),
    QUICK,
  );
});

test('a dropped element passes a quantizer unchanged, and teaches its step nothing', async () => {
  const { values, gradients } = await evaluate(
    { x: [0.8, 2, 0.8, 2], step: [[0.5], []] },
    (builder, { x, step }) =>
      fakeQuantize(builder, x, {
        step,
        low: 0,
        high: 3,
        mask: builder.constant(floatTensor([1, 1, 0, 0])),
      }),
  );
  expectClose(values[0], [1, 1.5, 0.8, 2]);
  expectClose(gradients.x, [1, 0, 1, 1]);
  expectClose(gradients.step, [0.4 + 3]);
});

test('an end of a learned range has the gradient of the rounding error inside it, and 1 beyond it', async () => {
  const { gradients } = await evaluate(
    { x: [1.25, 5, -4, -3], low: [[-1], []], high: [[2], []] },
    (builder, { x, low, high }) => addCodes(builder, x, low, high, 2).values,
  );
  expectClose(
    [...gradients.x, ...gradients.low, ...gradients.high],
    [1, 0, 0, 0, 0.25 / 3 + 2, -0.25 / 3 + 1],
  );
});

async function expectSlopes(x, shape, build, weights = undefined) {
  const run = (values) => evaluate({ x: [values, shape] }, build, weights);
  const { gradients } = await run(x);
  for (const at of [0, 3, x.length - 1]) {
    const [ahead, behind] = await Promise.all(
      [0.002, -0.002].map(async (step) => total((await run(x.with(at, x[at] + step))).values[0])),
    );
    expect(gradients.x[at]).toBeCloseTo((ahead - behind) / 0.004, 1);
  }
  expect(Math.max(...gradients.x.map(Math.abs))).toBeGreaterThan(0.3);
}

const weighted = (builder, value, shape) =>
  builder.op('Mul', [
    value,
    builder.constant(
      floatTensor(
        noise(
          shape.reduce((a, b) => a * b),
          9,
        ),
        shape,
      ),
    ),
  ]);

test("BatchNorm in training mode uses the batch's own moments, and its gradient goes through them", async () => {
  const [shape, x] = [[3, 2, 2, 2], noise(24, 1)];
  const norm = (builder, value) =>
    normaliseBatch(
      builder,
      value,
      [
        [2, 1],
        [0, 5],
      ].map((each) => builder.constant(floatTensor(each))),
    );
  const { values } = await evaluate({ x: [x, shape] }, (builder) => norm(builder, 'x'));
  const naive = x.map((value, at) => {
    const channel = (at >> 2) % 2;
    const own = x.filter((_, other) => (other >> 2) % 2 === channel);
    const mean = total(own) / 12;
    const variance = total(own.map((each) => (each - mean) ** 2)) / 12;
    return ([2, 1][channel] * (value - mean)) / Math.sqrt(variance + 1e-5) + [0, 5][channel];
  });
  expectClose(values[0], naive, 1e-5);
  await expectSlopes(x, shape, (builder) => weighted(builder, norm(builder, 'x'), shape));
});

test('the generator makes images of any size, with the mean and deviation that it is given', async () => {
  const plan = { latent: 4, widths: [4, 2], image: [1, 6, 7], mean: [0.5], deviation: [2] };
  const [weights, z] = [freshGenerator(plan, randomFrom(1)), gaussians(12, randomFrom(2))];
  const {
    values: [images],
  } = await evaluate(
    { z: [z, [3, 4]] },
    (builder) => addGenerator(builder, plan, 'z').images,
    weights,
  );
  expect(images).toHaveLength(3 * 42);
  expect(total(images) / 126).toBeCloseTo(0.5, 4);
  expect(Math.sqrt(total(images.map((x) => (x - 0.5) ** 2)) / 126)).toBeCloseTo(2, 2);
  await expectSlopes(
    z,
    [3, 4],
    (builder) => weighted(builder, addGenerator(builder, plan, 'x').images, [3, 1, 6, 7]),
    weights,
  );
});

test("Nesterov's momentum looks one step ahead, as PyTorch's does", () => {
  const [values, update] = [Float32Array.of(1), sgd({ momentum: 0.9, nesterov: true })(1)];
  for (const gradient of [1, 2]) update(values, Float32Array.of(gradient), 0.1);
  expectClose(values, [1 - 0.1 * 1.9 - 0.1 * (2 + 0.9 * 2.9)]);
});

test('a rate falls tenfold on a plateau, down to its floor', () => {
  const plateau = new Plateau(0.01, 2);
  const rates = [3, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2].map((loss) => (plateau.see(loss), plateau.rate));
  expectClose(rates, [0.01, 0.01, 0.01, 0.01, 1e-3, 1e-3, 1e-3, 1e-4, 1e-4, 1e-4, 1e-4], 1e-9);
});
