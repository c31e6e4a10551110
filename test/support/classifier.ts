// Linear classifiers as ONNX files, simple enough to score and to differentiate by hand.
import { join } from 'node:path';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { serializeGraph } from '../../src/graph/serialize';
import { tensor, writeSafetensors } from './safetensors';
import { scratch, writeFile } from './scratch';

export const FEATURES = 6;
export const CLASSES = 8;

/** logits = x W, with W [FEATURES, CLASSES]. */
export function classifierFile(name, weights, output = 'logits') {
  const builder = new GraphBuilder();
  builder.graph.constants.set('w', floatTensor(weights, [FEATURES, CLASSES]));
  builder.output(
    output,
    builder.op('MatMul', [builder.input('x', 'float32', ['batch', FEATURES]), 'w']),
  );
  return writeFile(
    join(scratch(), `${name}.onnx`),
    serializeGraph(builder.graph, () => undefined),
  );
}

export function dataFile(rows, labels?) {
  const path = join(scratch(), 'data.safetensors');
  const label = labels && { label: tensor(labels, [labels.length], 'I64') };
  writeSafetensors(path, { x: tensor(rows.flat(), [rows.length, FEATURES]), ...label });
  return path;
}

export function logitsOf(weights, row) {
  return Array.from({ length: CLASSES }, (_, column) =>
    row.reduce((total, x, feature) => total + x * weights[feature * CLASSES + column], 0),
  );
}

export function softmax(logits) {
  const total = logits.reduce((sum, logit) => sum + Math.exp(logit), 0);
  return logits.map((logit) => Math.exp(logit) / total);
}

export function answerOf(weights, row) {
  const logits = logitsOf(weights, row);
  return logits.indexOf(Math.max(...logits));
}

/** The mean squared gradient of log p(label | x), which for x W is x (onehot - p). */
export function fisherOf(weights, rows, labels) {
  const values = new Array(FEATURES * CLASSES).fill(0);
  rows.forEach((row, example) => {
    const shares = softmax(logitsOf(weights, row));
    values.forEach((_, at) => {
      const [feature, column] = [Math.floor(at / CLASSES), at % CLASSES];
      values[at] +=
        (row[feature] * (Number(column === labels[example]) - shares[column])) ** 2 / rows.length;
    });
  });
  return values;
}
