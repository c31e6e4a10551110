// A model so small that many steps of training take no time.
import { answerOf, CLASSES, dataFile, FEATURES } from '../support/classifier';
import { noise } from '../support/numbers';
import { onnxFile } from '../support/quantize';

const WIDTH = 32;
const filled = (value) => Array(WIDTH).fill(value);

/** An untrained ONNX perceptron with a BatchNorm, and examples that a linear rule labels. */
export function perceptron() {
  const model = onnxFile(
    (builder, weight) => {
      const layer = (name, x, shape) => {
        const values = noise(shape[0] * shape[1], shape[0] + shape[1]);
        const reach = Math.max(...values) * Math.sqrt(shape[0] / 3);
        const scaled = values.map((value) => value / reach);
        return builder.op('MatMul', [x, weight(name, shape, scaled)]);
      };
      const first = layer('first', builder.input('x', 'float32', ['batch', FEATURES]), [
        FEATURES,
        WIDTH,
      ]);
      const norm = Object.entries({ scale: 1, shift: 0, mean: 0, variance: 1 }).map(
        ([name, value]) => weight(name, [WIDTH], filled(value)),
      );
      const hidden = builder.op('Relu', [builder.op('BatchNormalization', [first, ...norm])]);
      // Its output is not zero for a zeroed channel, so the weights that read it need a mask too.
      const second = builder.op('Softplus', [layer('second', hidden, [WIDTH, WIDTH])]);
      return layer('head', second, [WIDTH, CLASSES]);
    },
    ['batch', CLASSES],
  );
  const [inputs, rule] = [noise(800 * FEATURES, 1), noise(FEATURES * CLASSES, 2)];
  const rows = Array.from({ length: 800 }, (_, at) => [
    ...inputs.slice(at * FEATURES, (at + 1) * FEATURES),
  ]);
  return {
    model,
    data: dataFile(
      rows,
      rows.map((row) => answerOf(rule, row)),
    ),
  };
}
