// What the tests of both distillations on made images use.
import { expect } from 'vitest';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { withSlopes } from '../../src/train/slopes';
import { context } from '../support/engine';
import { onnxFile } from '../support/quantize';

/** A loss of some inputs, each given as [values, shape], and its gradients by their names. */
export async function slopeOf(inputs, loss, feeds = {}) {
  const builder = new GraphBuilder();
  const tensors = Object.entries(inputs).map(([name, [values, shape]]) => [
    builder.input(name, 'float32', shape),
    floatTensor(values, shape),
  ]);
  const slope = await withSlopes(
    { path: 'test', graph: builder.graph, objective: loss, sources: Object.keys(inputs) },
    new Map(),
    context,
    (slopes) => slopes.at({ ...Object.fromEntries(tensors), ...feeds }),
  );
  return {
    loss: slope.loss,
    ...Object.fromEntries([...slope.gradients].map(([name, values]) => [name, [...values]])),
  };
}

export const near = (values, digits = 5) => values.map((x) => expect.closeTo(x, digits));

/** Three classes of 8 x 8 images, without BatchNorms. `activate` follows its hidden layer. */
export const tinyClassifier = (
  { batch = 'batch', image = [1, 8, 8], classes = 3 } = {},
  activate = (builder, x) => builder.op('Relu', [x]),
) =>
  onnxFile(
    (builder, weight) => {
      const flat = builder.op('Flatten', [builder.input('x', 'float32', [batch, ...image])]);
      const hidden = activate(builder, builder.op('MatMul', [flat, weight('first', [64, 16])]));
      return builder.op('MatMul', [hidden, weight('second', [16, classes])]);
    },
    [batch, classes],
  );

export const chartOf = ({ charts }, title) => charts.find((chart) => chart.title === title);
