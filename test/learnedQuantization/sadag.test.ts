import { expect, test } from 'vitest';
import { matrixOf } from '../../src/compute/linalg';
import { gaussians, randomFrom } from '../../src/compute/random';
import { floatTensor } from '../../src/graph/builder';
import {
  allCosines,
  diversityLoss,
  factorsOf,
  matchingLoss,
  withLength,
  worstOffsets,
} from '../../src/methods/quantize/learned/sadag/gradients';
import { pickGreedily } from '../../src/methods/quantize/learned/sadag/select';
import { noise, total } from '../support/numbers';
import { CNN, evaluate, expectClose, FEW_IMAGES, learn, titlesOf, withoutData } from './support';

test('the cosine of two outer products is the product of two cosines', async () => {
  const { values } = await evaluate(
    {
      a1: [
        [1, 2],
        [1, 2],
      ],
      e1: [
        [1, 0, -1],
        [1, 3],
      ],
      a2: [
        [2, 1],
        [1, 2],
      ],
      e2: [
        [1, 1, 0],
        [1, 3],
      ],
    },
    (builder) =>
      matchingLoss(builder, factorsOf(builder, 'a1', 'e1'), factorsOf(builder, 'a2', 'e2')),
  );
  expectClose(values[0], [0.6]);
});

test('the diversity loss counts both orders of a pair, and no image with itself', async () => {
  const { values } = await evaluate(
    {
      a: [
        [1, 2, 2, 1],
        [2, 2],
      ],
      e: [
        [1, 0, -1, 1, 1, 0],
        [2, 3],
      ],
    },
    (builder) => diversityLoss(builder, allCosines(builder, factorsOf(builder, 'a', 'e')), 2, 0.1),
  );
  expectClose(values[0], [0.3]);
});

test('the search for the worst neighbour starts beside the example, where there is a slope', async () => {
  const at = ([w]) =>
    evaluate({ w: [[w], [1, 1]] }, (builder) => {
      const one = builder.constant(floatTensor([1], [1, 1]));
      const factors = (second) =>
        factorsOf(builder, builder.op('Concat', [one, second], { axis: 1 }), one);
      return matchingLoss(
        builder,
        factors('w'),
        factors(builder.constant(floatTensor([0], [1, 1]))),
      );
    });
  expectClose((await at([0])).gradients.w, [0]);
  const { values, gradients } = await at([0.1]);
  expectClose([...values[0], ...gradients.w], [0.004963, 0.098519]);
  expectClose(
    await worstOffsets(Float32Array.of(-3), 1, 2, async (w) => (await at(w)).gradients.w),
    [-2],
  );
  expectClose(
    await worstOffsets(Float32Array.of(3, 4), 2, 2, async () => new Float32Array(2)),
    [1.2, 1.6],
  );
});

test('on a random network that neighbour is over twice as far as a random one', async () => {
  const random = randomFrom(3);
  const [z, directions] = [gaussians(200 * 16, random), gaussians(200 * 16, random)];
  const [first, second] = [gaussians(12 * 16, random, 0.25), gaussians(5 * 12, random, 0.3)];
  const at = (offsets) =>
    evaluate({ w: [offsets, [200, 16]] }, (builder) => {
      const layer = (x, values, shape) =>
        builder.op('Gemm', [x, builder.constant(floatTensor(values, shape))], { transB: 1 });
      const factors = (x) => {
        const hidden = builder.op('Tanh', [layer(x, first, [12, 16])]);
        return factorsOf(builder, hidden, layer(hidden, second, [5, 12]));
      };
      const latents = builder.constant(floatTensor(z, [200, 16]));
      return matchingLoss(builder, factors(latents), factors(builder.op('Add', [latents, 'w'])));
    });
  const worst = await worstOffsets(
    directions,
    16,
    0.5,
    async (start) => (await at(start)).gradients.w,
  );
  expect((await at(worst)).values[0][0]).toBeGreaterThan(
    2 * (await at(withLength(directions, 16, 0.5))).values[0][0],
  );
});

test('each pick is the one that brings the sum nearest to the direction of all', () => {
  const gradients = Array.from({ length: 12 }, (_, at) => [...noise(5, at)]);
  const dot = (a, b) => total(a.map((x, at) => x * b[at]));
  const sumOf = (some) => some.reduce((a, b) => a.map((x, at) => x + b[at]));
  const cosineOf = (picks) => {
    const [own, all] = [sumOf(picks.map((at) => gradients[at])), sumOf(gradients)];
    return dot(own, all) / Math.sqrt(dot(own, own) * dot(all, all));
  };
  const chosen = [];
  for (const { at, cosine } of pickGreedily(
    matrixOf(12, 12, Float64Array.from(gradients.flatMap((a) => gradients.map((b) => dot(a, b))))),
    5,
  )) {
    expect(cosine).toBeCloseTo(
      Math.max(
        ...gradients.map((_, other) =>
          chosen.includes(other) ? -1 : cosineOf([...chosen, other]),
        ),
      ),
      9,
    );
    expect(cosineOf([...chosen, at])).toBeCloseTo(cosine, 9);
    chosen.push(at);
  }
});

const BRIEF = { bits: 3, activation_bits: 4, steps: 5, batch_size: 8 };

test('refinement makes the gradients of the images less alike', async () => {
  const report = await learn('sadag', withoutData(CNN), {
    ...BRIEF,
    ...FEW_IMAGES,
    samples: 16,
    refine_steps: 25,
    diversity: 5,
  });
  const [before, after] = ['Before', 'After'].map((label) => {
    const { cells } = report.charts.find(
      ({ title }) => title === `Cosines of the gradients: ${label}`,
    );
    return total(cells.flat().map(({ value }) => Math.abs(value ?? 0)));
  });
  expect(after).toBeLessThan(0.9 * before);
  expect(report.learning.exportGap).toBeLessThan(0.05);
}, 120_000);

test('with data it picks examples, and at 8 bits it refines nothing', async () => {
  const { learning } = await learn('sadag', CNN, { ...BRIEF, samples: 16, pool: 64 });
  expect(new Set(learning.picked).size).toBe(16);
  const said = [];
  const exact = await learn(
    'sadag',
    withoutData(CNN),
    { ...FEW_IMAGES, samples: 16, steps: 2, bits: 8 },
    { onForecast: (text) => said.push(text) },
  );
  expect(said[0]).toContain('not refined');
  expect(titlesOf(exact)).not.toContain('Losses of the refinement');
}, 60_000);
