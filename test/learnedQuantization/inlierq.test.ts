import { expect, test } from 'vitest';
import { gaussians, randomFrom } from '../../src/compute/random';
import { confidenceLoss } from '../../src/methods/quantize/learned/inlierq/confidence';
import { fitMixture, inlierProbability } from '../../src/methods/quantize/learned/inlierq/mixture';
import { InlierSite } from '../../src/methods/quantize/learned/inlierq/site';
import { gridOver } from '../../src/methods/quantize/model/observer';
import { nearest } from '../quantize/tinyNetworks';
import { total } from '../support/numbers';
import { squareDetector, squareScenes } from './detectors';
import { evaluate, expectClose, learn, resultOf } from './support';

const P = [0.9, 0.6, 0.2, 0.1];

test.each([
  ['logits', 1, P.map((p) => Math.log(p / (1 - p))), [1, 1, 2, 2], [-0.05, -0.2, 0, 0]],
  ['probabilities', 1, P, [1, 1, 4], [-0.5 / 0.9, -0.5 / 0.6, 0, 0]],
  [
    'softmax',
    2,
    P.flatMap((p) => [Math.log(p / (1 - p)), 0]),
    [1, 4, 2],
    [-0.05, 0.05, -0.2, 0.2, 0, 0, 0, 0],
  ],
])(
  'from %s, only the most confident positions have a gradient',
  async (form, classAxis, scores, shape, slopes) => {
    const { values, gradients } = await evaluate({ x: [scores, shape] }, (builder) =>
      confidenceLoss(builder, { value: 'x', form, classAxis, classes: 1 }, 2),
    );
    expectClose([...values[0], ...gradients.x], [0.30809, ...slopes], 1e-5);
  },
);

test('many saliencies of exactly 0 do not collapse the mixture', () => {
  const saliencies = Float32Array.of(0, 0, 0, 0, 0, 0, 0.8, 1);
  const mixture = fitMixture(saliencies, 1);
  expectClose(
    [...mixture.weights, ...mixture.means, ...mixture.variances],
    [0.75, 0.25, 0, 0.9, 1e-6, 0.01],
    1e-7,
  );
  expectClose(saliencies.map(inlierProbability(mixture)), [0, 0, 0, 0, 0, 0, 1, 1]);
  expect(fitMixture(Float32Array.of(2, 2, 2), 2)).toBeUndefined();
});

function siteOf(values, gradients, channels, tau) {
  const [site, sample] = [
    new InlierSite(),
    {
      values: Float32Array.from(values),
      gradients: Float32Array.from(gradients),
      channels,
      inner: 1,
    },
  ];
  site.firstPass(sample);
  site.findInliers(tau);
  site.secondPass(sample, 0);
  return site;
}

const fake = (values, { scale, low, high }) =>
  [...values].map((x) => scale * Math.min(high, Math.max(low, nearest(x / scale))));
const errorOf = (values, grid) =>
  total(fake(values, grid).map((x, at) => (x - values[at]) ** 2)) / values.length;

test('the inliers come out exact, and the anomaly is clipped', () => {
  const x = [0, 0.4, 1.1, 1.5, 15];
  expect(errorOf(x.slice(0, 4), gridOver([0, 15], 4))).toBeCloseTo(0.105, 6);
  expectClose(fake(x, siteOf(x, [1, 1, 1, 1, 0], 1, 0.5).grid(4)), [0, 0.4, 1.1, 1.5, 1.5]);
  expect(siteOf(x, [1, 1, 1, 1, 1], 1, 0.5)).toMatchObject({ usesAll: true, share: 1 });
});

test('objects among loud clutter lose a tenth of what a plain scan costs them', () => {
  const random = randomFrom(2);
  const [isObject, isClutter] = [(at) => (at >> 4) % 20 === 0, (at) => (at >> 4) % 20 === 7];
  const x = gaussians(4096 * 16, random).map(
    (value, at) => Math.abs(value) * (isClutter(at) ? 8 : 1),
  );
  const slopes = gaussians(x.length, random).map((value, at) => value * (isObject(at) ? 100 : 1));
  const [inliers, objects] = [siteOf(x, slopes, 16, 0.5), x.filter((_, at) => isObject(at))];
  expect(inliers.share).toBe(205 / 4096);
  const plain = siteOf(
    x,
    x.map(() => 1),
    16,
  ).grid(4);
  const scan = Array.from({ length: 100 }, (_, at) =>
    errorOf(x, gridOver([0, (inliers.extremes[1] * (at + 1)) / 100], 4)),
  );
  expect(errorOf(x, plain)).toBeCloseTo(Math.min(...scan), 6);
  expect(errorOf(objects, inliers.grid(4))).toBeLessThan(errorOf(objects, plain) / 10);
});

test('a detector keeps its objects, which min-max ranges lose to clutter, and its head stays in float', async () => {
  const step = { model: squareDetector(), data: squareScenes(16) };
  const report = await learn('inlierq', step);
  const plain = await learn('rtn', step, {
    activation_bits: 4,
    edge_bits: 8,
    calibration: 'minmax',
  });
  expect(resultOf(report)).toBe(1);
  expect(resultOf(plain)).toBeLessThan(0.2);
  expect(report.layers.filter(({ settings }) => !settings).map(({ module }) => module)).toEqual([
    'heat',
    'size',
  ]);
  expect(report.learning.exportGap).toBeLessThan(1e-3);
  expect(report.charts[0]).toMatchObject({
    kind: 'images',
    labels: ['Image', 'Saliency', 'Inliers'],
  });
});

test('FQN fine-tunes a detector toward its own outputs', async () => {
  const { learning, accuracy } = await learn(
    'fqn',
    { model: squareDetector(), data: squareScenes(40) },
    { activation_bits: 8, steps: 8, batch_size: 4, learning_rate: 1e-5 },
  );
  expect(learning).toMatchObject({ loss: 'outputs', exportGap: expect.closeTo(0, 1) });
  expect(accuracy.tasks[0]).toMatchObject({ metric: 'mAP', expert: 1 });
});
