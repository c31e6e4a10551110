import fc from 'fast-check';
import { test } from 'vitest';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { regressionMean } from '../../src/methods/merge/learned/regmean/learn';
import { at, fromRows, random, tabulate } from '../linalg/support';
import { context } from '../support/engine';
import { expectValues, noise, QUICK } from '../support/numbers';
import { dataFile, learn, onnxFile, outputOf, range, weightsIn } from './support';

const gramOf = (x) =>
  tabulate(x.columns, x.columns, (a, b) =>
    range(x.rows).reduce((sum, row) => sum + at(x, row, a) * at(x, row, b), 0),
  );

test('each input goes to the expert that uses it, and one that nobody uses gets the mean', async () => {
  const weights = [fromRows([[1, 2, 3]]), fromRows([[5, 6, 7]])];
  const moments = [gramOf(fromRows([[1, 0, 0]])), gramOf(fromRows([[0, 2, 0]]))];
  expectValues((await regressionMean(context, weights, moments, 0.9)).data, [1, 6, 5], 1e-4);
});

test('the result solves the normal equations, with the products of different inputs shrunk', () =>
  fc.assert(
    fc.asyncProperty(
      fc.nat(1000),
      fc.double({ min: 0, max: 1, noNaN: true }),
      async (seed, share) => {
        const weights = range(3).map((t) => random(2, 4, seed + t));
        const moments = range(3).map((t) => gramOf(random(9, 4, seed + 10 + t)));
        const merged = await regressionMean(context, weights, moments, share);
        const residual = tabulate(2, 4, (row, column) =>
          range(12).reduce((sum, index) => {
            const [t, k] = [index >> 2, index & 3];
            return (
              sum +
              (at(merged, row, k) - at(weights[t], row, k)) *
                at(moments[t], k, column) *
                (k === column ? 1 : share)
            );
          }, 0),
        );
        expectValues(residual.data, Array(8).fill(0), 1e-4);
      },
    ),
    QUICK,
  ));

test('a convolution in groups answers as each expert does on the channels that only it uses', async () => {
  const builder = new GraphBuilder();
  const x = builder.input('x', 'float32', ['batch', 4, 5, 5]);
  const maps = builder.op('Conv', [x, builder.weight('w', [2, 2, 3, 3])], {
    group: 2,
    pads: [1, 1, 1, 1],
  });
  builder.output('features', builder.op('Flatten', [maps]));
  const { graph } = builder;
  const weights = range(3).map((seed) => new Map([['w', noise(36, seed)]]));
  const images = (parity, seed) =>
    floatTensor(
      noise(1200, seed).map((value, index) => (Math.floor(index / 25) % 2 === parity ? value : 0)),
      [12, 4, 5, 5],
    );
  const experts = range(2).map((t) => ({
    model: onnxFile(`expert${t}`, graph, weights[t]),
    data: dataFile({ x: images(t, 7) }),
    test_data: dataFile({ x: images(t, 8) }),
  }));
  const { output } = await learn('regmean', onnxFile('base', graph, weights[2]), experts);
  for (const t of range(2)) {
    const [ours, theirs] = [await weightsIn(output), weights[t]].map((each) =>
      outputOf(graph, each, images(t, 9)),
    );
    expectValues((await ours).data, (await theirs).data, 1e-4);
  }
});
