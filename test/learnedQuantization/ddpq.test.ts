import { join } from 'node:path';
import { expect, test } from 'vitest';
import { matrixOf } from '../../src/compute/linalg';
import { randomFrom } from '../../src/compute/random';
import { floatTensor, intTensor } from '../../src/graph/builder';
import { mixUp } from '../../src/methods/quantize/learned/ddpq/images';
import {
  dirichlet,
  drawLabels,
  entropyOf,
  similarClasses,
  similaritiesTo,
} from '../../src/methods/quantize/learned/ddpq/labels';
import {
  choicesOf,
  chosenVersion,
  costLoss,
  roundByChoice,
} from '../../src/methods/quantize/learned/ddpq/selector';
import { addCodes } from '../../src/methods/quantize/learned/ranged';
import { gridOver } from '../../src/methods/quantize/model/observer';
import { noise, total } from '../support/numbers';
import { onnxFile, runFile } from '../support/quantize';
import { evaluate, expectClose, FEW_IMAGES, learn, titlesOf, FEW_LAYERS } from './support';

const WEIGHTS = matrixOf(4, 2, Float32Array.of(1, 0, 2, 1, 3, -1, 0, 1));

test('a class is in its own label, although others have larger products with it', () => {
  expect(similaritiesTo(WEIGHTS, 0)).toEqual([1, 2, 3, 0]);
  expect(similarClasses(similaritiesTo(WEIGHTS, 0), 0, 2)).toEqual([0, 2]);
  const labels = drawLabels(
    WEIGHTS,
    400,
    { soft_share: 0.5, similar: 2, similarity: 'dot' },
    randomFrom(1),
  );
  expect(total(labels)).toBeCloseTo(400, 3);
  expect(labels.filter((x) => x === 1).length / 400).toBeCloseTo(0.5, 1);
});

test.each([
  [2, 0.5],
  [3, 0.833],
])('soft labels over %i classes have a mean entropy of %f', (count, entropy) => {
  const random = randomFrom(0);
  expect(
    Math.abs(
      total(Array.from({ length: 100_000 }, () => entropyOf(dirichlet(count, random)))) / 100_000 -
        entropy,
    ),
  ).toBeLessThan(0.01);
});

const versionsOf = (builder) =>
  [2, 3, 4].map((bits) => addCodes(builder, 'x', builder.float(0), builder.float(3), bits).values);

test('each image of a written batch is rounded to its own width', async () => {
  expectClose(
    (await evaluate({ x: [1.25] }, versionsOf)).values.map(([x]) => x),
    [1, 1.285714, 1.2],
  );
  const file = onnxFile(
    (builder) =>
      roundByChoice(
        builder,
        builder.input('x', 'float32', [3, 1, 1, 1]),
        builder.input('choice', 'int64', [3]),
        [2, 3, 4].map((bits) => gridOver([0, 3], bits)),
      ),
    [3, 1, 1, 1],
  );
  expectClose(
    await runFile(file, {
      x: floatTensor([1.25, 1.25, 1.25], [3, 1, 1, 1]),
      choice: intTensor([0, 1, 2]),
    }),
    [1, 1.285714, 1.2],
  );
});

test('forward the most probable width counts, and backward all of them', async () => {
  const { values, gradients } = await evaluate(
    { x: [[1.25], [1, 1, 1, 1]], logits: [[0.2, 0.5, 0.3].map(Math.log), [1, 1, 3]] },
    (builder) => chosenVersion(builder, choicesOf(builder, 'logits', 3), 0, versionsOf(builder)),
  );
  expectClose(
    [...values[0], ...gradients.logits, ...gradients.x],
    [1.285714, -0.040571, 0.041429, -0.000857, 1],
  );
});

test('only a cost above the target has a gradient', async () => {
  const costs = { fixed: 0, perBit: [400 / 6400, 1200 / 6400] };
  const lossOf = (...widths) =>
    evaluate(
      {
        logits: [widths.flatMap((own) => [3, 4, 5].map((bits) => Number(bits === own))), [1, 2, 3]],
      },
      (builder) => costLoss(builder, choicesOf(builder, 'logits', 3), costs, [3, 4, 5]),
    );
  const [over, under] = [await lossOf(3, 5), await lossOf(3, 4)];
  expectClose([...over.values[0], ...under.values[0]], [1.125, 1]);
  expect(over.gradients.logits[5]).toBeGreaterThan(0);
  expectClose(under.gradients.logits, [0, 0, 0, 0, 0, 0]);
});

test('mixup blends only the easiest quarter, and their labels alike', () => {
  const given = { images: noise(8, 1), labels: noise(8, 1) };
  const draws = [0.9, 0.25, 0, 0.5];
  const { images, labels } = mixUp(given, [5, 1, 5, 5, 2, 5, 5, 5], () => draws.shift());
  const [a, b] = [given.images[1], given.images[4]];
  expectClose(images, given.images.with(1, 0.25 * a + 0.75 * b).with(4, 0.5 * (a + b)));
  expect(labels).toEqual(images);
});

const BRIEF = { ...FEW_IMAGES, epochs: 4, batch_size: 16, bits: 6, activation_bits: 6 };

test('the written model chooses widths, gives them as an output, and is what was trained', async () => {
  const report = await learn('ddpq', FEW_LAYERS, BRIEF);
  const { inputs, exportGap, meanBits } = report.learning;
  expect(exportGap).toBeLessThan(0.05);
  expect(inputs[0]).toEqual({
    example: expect.any(String),
    widths: expect.any(Array),
    bits: expect.any(Number),
  });
  expect(meanBits).toBeCloseTo(total(inputs.map(({ bits }) => bits)) / inputs.length, 6);
  const widths = await runFile(
    join(report.output, 'model.onnx'),
    { pixel_values: floatTensor(noise(2 * 784, 1), [2, 1, 28, 28]) },
    'activation_bits',
  );
  expect(widths).toHaveLength(2 * inputs[0].widths.length);
  expect([5, 6, 7]).toEqual(expect.arrayContaining([...new Set(widths)]));
  expect(titlesOf(report)).toContain('Bits for each image');
}, 60_000);

test('without the selector it writes an ordinary model', async () => {
  const report = await learn('ddpq', FEW_LAYERS, { ...BRIEF, dynamic: false });
  expect(report.learning).toEqual({ examples: 32, exportGap: expect.closeTo(0, 1) });
}, 60_000);
