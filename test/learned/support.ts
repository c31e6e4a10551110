// The toy problems of the methods' experiments, as ONNX files with their data.
import { join } from 'node:path';
import { gaussians, randomFrom, shuffled } from '../../src/compute/random';
import { openCheckpoint } from '../../src/checkpoint/open';
import { floatTensor, GraphBuilder, intTensor } from '../../src/graph/builder';
import { serializeGraph } from '../../src/graph/serialize';
import { runRecipe } from '../../src/jobs/run';
import { mergeRecipe } from '../../src/protocol/recipe';
import { train } from '../../src/train/loop';
import { crossEntropy, squaredDistance } from '../../src/train/losses';
import { adam } from '../../src/train/adam';
import { sgd } from '../../src/train/optimisers';
import { readFloats } from '../../src/graph/weights';
import { runGraph } from '../gradients/support';
import { context } from '../support/engine';
import { tensor, writeSafetensors } from '../support/safetensors';
import { scratch, writeFile } from '../support/scratch';

export const range = (count) => [...Array(count).keys()];

/** Layers w0, w1, … of [outputs, inputs] with `activation` between them. `head` is one more, after the last. */
export function mlp(sizes, activation = 'Tanh', head = undefined) {
  const builder = new GraphBuilder();
  const layer = (x, name, shape) =>
    builder.op('Gemm', [x, builder.weight(name, shape)], { transB: 1 });
  let x = builder.input('x', 'float32', ['batch', sizes[0]]);
  sizes.slice(1).forEach((size, at) => {
    x = layer(at > 0 ? builder.op(activation, [x]) : x, `w${at}`, [size, sizes[at]]);
  });
  if (head) builder.output('logits', layer(x, 'head', [head, sizes.at(-1)]));
  else builder.output('features', x);
  return builder.graph;
}

export function randomWeights(graph, random, gain = 1) {
  return new Map<string, Float32Array>(
    [...graph.weights].map(([name, [rows, columns]]) => [
      name,
      gaussians(rows * columns, random, Math.sqrt(gain / columns)),
    ]),
  );
}

export function onnxFile(name, graph, weights) {
  const constants = [...graph.weights].map(([key, shape]) => [
    key,
    floatTensor(weights.get(key), shape),
  ]);
  const whole = {
    ...graph,
    weights: new Map(),
    constants: new Map([...graph.constants, ...constants]),
  };
  return writeFile(
    join(scratch(), `${name}.onnx`),
    serializeGraph(whole, () => undefined),
  );
}

export function dataFile({ x, labels = undefined }) {
  return writeSafetensors(join(scratch(), 'data.safetensors'), {
    x: tensor(x.data, x.shape),
    ...(labels && { label: tensor(labels, [labels.length], 'I64') }),
  });
}

export async function outputOf(graph, weights, x) {
  return (await runGraph(graph, { x }, weights))[graph.outputs[0].name];
}

export async function weightsIn(path) {
  const { tensors } = await openCheckpoint(path);
  return new Map(tensors.map((each) => [each.name, readFloats(each)]));
}

export function learn(
  method,
  base,
  experts,
  parameters = {},
  how = {},
  out = join(scratch(), 'out'),
) {
  const recipe = mergeRecipe({ method, base, experts, parameters });
  return runRecipe({ recipe, out, force: false, ...how }, { ...context, ...how });
}

/** Orthonormal rows, by Gram-Schmidt. */
export function basis(rank, width, random) {
  const rows = [];
  while (rows.length < rank) {
    let row = [...gaussians(width, random)];
    for (const other of rows) {
      const along = row.reduce((sum, value, at) => sum + value * other[at], 0);
      row = row.map((value, at) => value - along * other[at]);
    }
    const length = Math.hypot(...row);
    rows.push(row.map((value) => value / length));
  }
  return rows;
}

/** Each row of `coordinates` times the rows of `matrix`. */
export function times(coordinates, matrix) {
  return coordinates.map((row) =>
    range(matrix[0].length).map((at) =>
      row.reduce((sum, value, i) => sum + value * matrix[i][at], 0),
    ),
  );
}

export const randomRows = (rows, columns, random, deviation = 1) =>
  range(rows).map(() => [...gaussians(columns, random, deviation)]);

export function noisy(rows, random, deviation) {
  const noise = gaussians(rows.length * rows[0].length, random, deviation);
  return floatTensor(
    rows.flat().map((value, at) => value + noise[at]),
    [rows.length, rows[0].length],
  );
}

export const squaredGap = (a, b) =>
  a.data.reduce((sum, value, at) => sum + (value - b.data[at]) ** 2, 0);

export function regressionLoss(builder, output, examples = 256) {
  return squaredDistance(
    builder,
    output,
    builder.input('y', 'float32'),
    builder.float(1 / examples),
  );
}

export function sumOf(base, changes, scale) {
  return new Map<string, Float32Array>(
    [...base].map(([name, values]) => [
      name,
      values.map(
        (value, at) => value + scale * changes.reduce((sum, x) => sum + x.get(name)[at], 0),
      ),
    ]),
  );
}

/** A 32-64-8 tanh network, and four regression tasks in subspaces of their own. */
export async function regressionSuite(seed = 1) {
  const random = randomFrom(seed);
  const graph = mlp([32, 64, 8]);
  const base = randomWeights(graph, random);
  const tasks = [];
  for (const index of range(4)) {
    const [subspace, map] = [basis(4, 32, random), randomRows(4, 8, random, 0.15)];
    const draw = async () => {
      const coordinates = randomRows(256, 4, random);
      const x = noisy(times(coordinates, subspace), random, 0.05);
      const [before, shift] = [await outputOf(graph, base, x), times(coordinates, map).flat()];
      return {
        x,
        y: floatTensor(
          before.data.map((value, at) => value + shift[at]),
          before.shape,
        ),
        before,
      };
    };
    const [training, test] = [await draw(), await draw()];
    const { weights } = await train(
      {
        path: 'toy',
        graph,
        weights: base,
        objective: (builder) => regressionLoss(builder, 'features'),
        batches: () => [training],
        steps: 200,
        optimiser: sgd(),
        schedule: { rate: 0.1 },
      },
      context,
    );
    const change = new Map(
      [...weights].map(([x, values]) => [x, values.map((v, at) => v - base.get(x)[at])]),
    );
    const entry = {
      model: onnxFile(`task${index}`, graph, weights),
      data: dataFile(training),
      test_data: dataFile(test),
    };
    tasks.push({ training, test, weights, change, entry });
  }
  /** Held-out squared error over the base's, averaged over the tasks. */
  async function errorOf(weights) {
    let total = 0;
    for (const { test } of tasks)
      total +=
        squaredGap(await outputOf(graph, weights, test.x), test.y) /
        squaredGap(test.before, test.y);
    return total / tasks.length;
  }
  async function bestSum(changes = tasks.map(({ change }) => change)) {
    const errors = [];
    for (const step of range(10)) errors.push(await errorOf(sumOf(base, changes, (step + 1) / 10)));
    return Math.min(...errors);
  }
  return { graph, base, basePath: onnxFile('base', graph, base), tasks, errorOf, bestSum };
}

/** A 64-128-128-32 ReLU network, and four tasks of ten classes, each with a frozen head of its own. */
export async function classificationSuite(seed = 1) {
  const random = randomFrom(seed);
  const sizes = [64, 128, 128, 32];
  const graph = mlp(sizes, 'Relu', 10);
  const base = randomWeights(mlp(sizes), random, 2);
  const experts = [];
  for (const index of range(4)) {
    const [subspace, centres] = [basis(12, 64, random), randomRows(30, 12, random)];
    const draw = (count) => {
      const clusters = shuffled(range(count), random).map((at) => at % 30);
      const spread = randomRows(count, 12, random, 0.5);
      const coordinates = clusters.map((cluster, at) =>
        centres[cluster].map((x, i) => x + spread[at][i]),
      );
      return {
        x: noisy(times(coordinates, subspace), random, 0.05),
        labels: clusters.map((x) => x % 10),
      };
    };
    const batches = range(8).map(() => draw(128));
    const { weights } = await train(
      {
        path: 'toy',
        graph,
        weights: new Map([...base, ['head', gaussians(320, random, 32 ** -0.5)]]),
        trainable: [...base.keys()],
        objective: (builder) => crossEntropy(builder, 'logits', builder.input('y', 'int64')),
        batches: () => batches.map(({ x, labels }) => ({ x, y: intTensor(labels) })),
        steps: 400,
        optimiser: adam(),
        schedule: { rate: 1e-3 },
      },
      context,
    );
    experts.push({
      model: onnxFile(`task${index}`, graph, weights),
      data: dataFile(draw(330)),
      test_data: dataFile(draw(500)),
    });
  }
  return { basePath: onnxFile('base', mlp(sizes, 'Relu'), base), experts };
}
