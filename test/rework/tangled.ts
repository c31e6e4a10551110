// A tiny CNN with every way in which channels are tied, for runs that need no trained model.
import { noise } from '../support/numbers';
import { onnxFile } from '../support/quantize';
import { CNN } from './support';

/** A residual connection, a depthwise convolution, a Concat and a Flatten. */
export function tangled() {
  const model = onnxFile(
    (builder, weight) => {
      let seed = 0;
      const small = (name, shape, middle = 0) =>
        weight(
          name,
          shape,
          noise(
            shape.reduce((a, b) => a * b),
            ++seed,
          ).map((x) => middle + x / 4),
        );
      const conv = (name, x, shape, attributes = {}) =>
        builder.op('Relu', [
          builder.op(
            'Conv',
            [x, small(`${name}.weight`, shape), small(`${name}.bias`, [shape[0]], 0.2)],
            attributes,
          ),
        ]);
      const image = builder.input('pixel_values', 'float32', ['batch', 1, 28, 28]);
      const stem = conv('stem', image, [8, 1, 7, 7], { strides: [7, 7] });
      const inner = conv('depthwise', conv('expand', stem, [12, 8, 1, 1]), [12, 1, 3, 3], {
        group: 12,
        pads: [1, 1, 1, 1],
      });
      const joined = builder.op('Add', [stem, conv('project', inner, [8, 12, 1, 1])]);
      const both = builder.op('Concat', [joined, conv('side', joined, [4, 8, 1, 1])], { axis: 1 });
      return builder.op('MatMul', [builder.op('Flatten', [both]), small('head.weight', [192, 10])]);
    },
    ['batch', 10],
  );
  return { model, data: CNN.data };
}
