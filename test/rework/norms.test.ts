// How a BatchNorm counts when channels are ranked.
import { expect, test } from 'vitest';
import { CLASSES, dataFile, FEATURES } from '../support/classifier';
import { noise } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { rework } from './support';

test('with no training, a small filter stays if its shift carries it, and a silenced one goes', async () => {
  const filters = Array.from({ length: FEATURES }, () => [0.01, 5]).flat();
  const model = onnxFile(
    (builder, weight) => {
      const input = builder.input('x', 'float32', ['batch', FEATURES]);
      const first = builder.op('MatMul', [input, weight('first', [FEATURES, 2], filters)]);
      const norm = Object.entries({
        scale: [1, 1],
        shift: [3, -1000],
        mean: [0, 0],
        variance: [1, 1],
      }).map(([name, values]) => weight(name, [2], values));
      const hidden = builder.op('Relu', [builder.op('BatchNormalization', [first, ...norm])]);
      return builder.op('MatMul', [hidden, weight('head', [2, CLASSES])]);
    },
    ['batch', CLASSES],
  );
  const data = dataFile(Array.from({ length: 20 }, (_, at) => [...noise(FEATURES, at + 1)]));
  const settings = { pattern: 'channels', sparsity: 0.5, multiple: 1 };
  const { layers, accuracy } = await rework('prune', 'magnitude', { model, data }, settings);
  expect(layers[0].shape).toEqual([FEATURES, 1]);
  expect(accuracy.tasks[0].klDivergence).toBeLessThan(1e-9);
});
