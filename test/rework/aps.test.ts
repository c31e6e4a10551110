import { describe, expect, test } from 'vitest';
import { gaussians, randomFrom } from '../../src/compute/random';
import { floatTensor } from '../../src/graph/builder';
import { likeliest } from '../../src/methods/prune/aps/beam';
import { Controller, policyGradient, rewardOf } from '../../src/methods/prune/aps/controller';
import { basisName } from '../../src/methods/prune/aps/pool';
import { withProjection } from '../../src/methods/prune/aps/projection';
import {
  anneal,
  disjoint,
  nested,
  sharingGradient,
  sharingOf,
  unsettle,
} from '../../src/methods/prune/aps/sharing';
import { Ledger } from '../../src/methods/training/ledger';
import { softmax } from '../support/classifier';
import { context, refusal } from '../support/engine';
import { dot } from '../support/naive';
import { noise, total } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { CNN, expectToResume, resultOf, rework, titlesOf, VIT, weightsIn } from './support';
import { tangled } from './tangled';

const phiOf = async (outputs, inputs = outputs) =>
  (await sharingOf(outputs, context)) * (await sharingOf(inputs, context));

function randomBases(candidates, poolWidth, seed) {
  const bases = nested(candidates, poolWidth);
  bases.vectors.data.set(noise(bases.vectors.data.length, seed));
  unsettle(bases, randomFrom(seed));
  return bases;
}

const section = (dimension, size, poolWidth, each = 1) => ({
  size,
  poolWidth,
  each,
  basis: { dimension, side: 'shared' },
});

describe('sharing', () => {
  test('is 16 for nested candidates and 9 for disjoint ones', async () => {
    expect([await phiOf(nested([1, 2], 4)), await phiOf(disjoint([1, 2], 4))]).toEqual([16, 9]);
  });

  test('of two candidates is the squared cross-covariance of their kernels over random pools', async () => {
    const [draws, candidates] = [100_000, [1, 2]];
    const sides = [5, 6].map((seed) => randomBases(candidates, 4, seed));
    const pool = new Map([['w', gaussians(16 * draws, randomFrom(3))]]);
    // Each draw is a position of the kernel. Both candidates' vectors are applied at once.
    const axes = [0, 1].map((axis) => ({ axis, sections: [section(axis, 3, 4)] }));
    const bases = Object.fromEntries(
      sides.map(({ vectors }, at) => [basisName(at, 'shared'), floatTensor(vectors.data, [3, 4])]),
    );
    const pooled = [{ name: 'w', shape: [3, 3, draws], poolShape: [4, 4, draws], axes }];
    const kernels = (
      await withProjection(pooled, context, ({ toKernels }) => toKernels(pool, bases))
    ).get('w');
    const element = (at) => kernels.subarray(at * draws, (at + 1) * draws);
    const measured = total([4, 5, 7, 8].map((at) => (dot(element(0), element(at)) / draws) ** 2));

    let phi = 1;
    for (const { vectors } of sides) {
      const alone = (rows, data) =>
        sharingOf({ candidates: [rows], vectors: { rows, columns: 4, data } }, context);
      const own =
        (await alone(1, vectors.data.slice(0, 4))) + (await alone(2, vectors.data.slice(4)));
      phi *= (await sharingOf({ candidates, vectors }, context)) - own;
    }
    expect(measured / phi).toBeCloseTo(1, 1);
  });

  test('has the gradient that finite differences give', async () => {
    const bases = randomBases([1, 2, 3], 6, 4);
    const { data } = bases.vectors;
    const gradient = await sharingGradient(bases, context);
    for (const [at, value] of [...data].entries()) {
      const moved = (by) =>
        sharingOf(
          { ...bases, vectors: { ...bases.vectors, data: data.with(at, value + by) } },
          context,
        );
      expect(gradient.data[at]).toBeCloseTo(
        ((await moved(0.005)) - (await moved(-0.005))) / 0.01,
        2,
      );
    }
  });

  test('never falls from the nested start, and reaches its floor after a little noise', async () => {
    const [still, stirred] = [nested([1, 2], 4), nested([1, 2], 4)];
    unsettle(stirred, randomFrom(1));
    for (let step = 0; step < 2000; step++)
      for (const bases of [still, stirred]) await anneal(bases, 1e-3, context);
    expect(await phiOf(still)).toBe(16);
    expect(await phiOf(stirred)).toBeCloseTo(9, 1);
  });
});

test("the pool's gradient is the kernels' projected back, also along flattened and joined channels", async () => {
  const axes = [
    { axis: 0, sections: [section(0, 2, 5)] },
    { axis: 1, sections: [section(1, 3, 4, 2), { size: 1, poolWidth: 1, each: 2 }] },
  ];
  const [p, q, pool, slope] = [10, 12, 5 * 10 * 3, 2 * 8 * 3].map((count, seed) =>
    noise(count, seed),
  );
  const bases = {
    [basisName(0, 'shared')]: floatTensor(p, [2, 5]),
    [basisName(1, 'shared')]: floatTensor(q, [3, 4]),
  };
  const [kernels, back] = await withProjection(
    [{ name: 'w', shape: [2, 8, 3], poolShape: [5, 10, 3], axes }],
    context,
    async ({ toKernels, toPool }) => [
      (await toKernels(new Map([['w', pool]]), bases)).get('w'),
      (await toPool(new Map([['w', slope]]), bases)).get('w'),
    ],
  );
  // Output 1, the second element of input channel 2, and the last tap.
  const terms = Array.from({ length: 20 }, (_, at) => {
    const [row, channel] = [at >> 2, at % 4];
    return p[5 + row] * q[8 + channel] * pool[(row * 10 + 2 * channel + 1) * 3 + 2];
  });
  expect(kernels[(8 + 5) * 3 + 2]).toBeCloseTo(total(terms), 5);
  expect(dot(back, pool)).toBeCloseTo(dot(slope, kernels), 4);
});

describe('the controller', () => {
  test('is penalised only beyond the budget', () => {
    const rewards = [0.5, 1.2, 2].map((load) => rewardOf(0.9, load, { alpha: 0, beta: -0.1 }));
    expect(rewards).toEqual([0.9, 0.88374, 0.83973].map((x) => expect.closeTo(x, 6)));
  });

  test('has the gradient of its objective', () => {
    const logits = [0.3, -1, 0.8];
    const objective = (given) => {
      const shares = softmax(given);
      return (
        0.7 * Math.log(shares[1]) - 0.2 * total(shares.map((share) => share * Math.log(share)))
      );
    };
    const slopes = logits.map(
      (x, at) =>
        (objective(logits.with(at, x + 1e-4)) - objective(logits.with(at, x - 1e-4))) / 2e-4,
    );
    expect([...policyGradient(Float32Array.from(logits), 1, 0.7, 0.2)]).toEqual(
      slopes.map((x) => expect.closeTo(x, 5)),
    );
  });

  test('finds the widths that are rewarded', () => {
    const controller = new Controller(
      [4, 4],
      { controller_rate: 0.02, entropy: 0.004 },
      new Ledger(),
    );
    const random = randomFrom(1);
    for (let step = 0; step < 700; step++) {
      const choice = controller.draw(random);
      controller.learn(
        choice,
        0.7 + 0.1 * Number(choice[0] === 3) + 0.1 * Number(choice[1] === 1) + 0.05 * random(),
      );
    }
    const [first, second] = controller.probabilities();
    expect(Math.min(first[3], second[1])).toBeGreaterThan(0.9);
  });

  test('has its likeliest network within the budget listed first, although it wants more', () => {
    const probabilities = [0, 1, 2, 3, 4, 5].map((layer) =>
      softmax([0, 1, 2, 3].map((at) => at * (1 + layer))),
    );
    const costOf = (choice) => total(choice) / 18;
    const listed = likeliest(probabilities, costOf, 0.5, 4);
    expect(listed[0].choice).toEqual([0, 0, 0, 3, 3, 3]);
    expect(Math.max(...listed.map(({ choice }) => costOf(choice)))).toBe(0.5);
  });
});

const SHORT = {
  samples: 80,
  warmup_steps: 0,
  search_steps: 4,
  search_batch: 16,
  reward_batch: 16,
  finalists: 1,
  recovery_steps: 0,
  test_samples: 100,
};
const sharingIn = ({ charts }) =>
  charts.find(({ title }) => title === 'Sharing').series[0].points.map(([, phi]) => phi);

const TANGLED = tangled();

test.each(['ordinal', 'independent'])(
  "under %s sharing, a pool that does not move gives the checkpoint's largest channels",
  async (sharing) => {
    const report = await rework('prune', 'aps', TANGLED, { ...SHORT, sharing, pool_rate: 1e-20 });
    const layers = report.learning.widths.map(({ layers: [match], width, of }) => ({
      match,
      sparsity: 1 - width / of,
    }));
    const plain = await rework(
      'prune',
      'magnitude',
      { model: TANGLED.model, layers },
      { pattern: 'channels' },
    );
    expect(await weightsIn(report.output)).toEqual(await weightsIn(plain.output));
    expect(new Set(sharingIn(report)).size).toBe(1);
  },
);

test('sharing falls, a rule settles a width, the winner is fine-tuned, and an interrupted search ends the same', async () => {
  const step = { ...TANGLED, layers: [{ match: 'expand', sparsity: 0.5 }] };
  const parameters = {
    ...SHORT,
    warmup_steps: 1,
    search_steps: 8,
    finalists: 3,
    recovery_steps: 1,
    recovery_samples: 40,
  };
  const report = await expectToResume((how) => rework('prune', 'aps', step, parameters, how));
  const { widths, finalists, compute } = report.learning;
  expect(widths[1]).toEqual({ layers: ['expand', 'depthwise'], width: 6, of: 12 });
  expect(report.after.multiplyAdds / report.before.multiplyAdds).toBe(compute);
  expect(Math.max(...finalists.map((each) => each.compute))).toBeLessThanOrEqual(0.5);
  expect(sharingIn(report).at(-1)).toBeLessThan(sharingIn(report)[1]);
  expect(titlesOf(report)).toEqual(
    expect.arrayContaining([
      'Accuracy while training',
      'Accuracy against compute',
      "The controller's probabilities: step 8",
    ]),
  );
});

test('the winner leaves the pool with most of the accuracy, before any recovery', async () => {
  const report = await rework('prune', 'aps', CNN, { ...SHORT, compute: 0.7 });
  expect(resultOf(report)).toBeGreaterThan(0.8);
});

const oneLayer = () =>
  onnxFile(
    (builder, weight) => {
      const flat = builder.op('Flatten', [
        builder.input('pixel_values', 'float32', ['batch', 1, 28, 28]),
      ]);
      return builder.op('MatMul', [flat, weight('w', [784, 10])]);
    },
    ['batch', 10],
  );

test.each([
  [/needs examples to learn from/, { model: VIT.model }, {}],
  [/"compute": The narrowest candidates still have/, VIT, { compute: 0.1 }],
  [/leave no width to choose/, { ...VIT, layers: [{ match: '*', keep: true }] }, {}],
  [/None of its channels can be removed/, { ...VIT, model: oneLayer() }, {}],
  [/needs a loss on classes/, VIT, { task: 'features' }],
])('is refused before any work: %s', async (message, step, parameters) => {
  expect(await refusal(rework('prune', 'aps', step, parameters))).toMatch(message);
});
