// Small ONNX models made on the spot, and plain arithmetic to hold their quantized forms against.
import { join } from 'node:path';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { serializeGraph } from '../../src/graph/serialize';
import { Session } from '../../src/graph/session';
import { runRecipe } from '../../src/jobs/run';
import { quantizeRecipe } from '../../src/protocol/recipe';
import { context } from '../support/engine';
import { noise } from '../support/numbers';
import { root, scratch, writeFile } from '../support/scratch';

export const DEPTHWISE = join(root, 'media', 'sample', 'depthwise');
export const DEPTHWISE_IMAGES = join(DEPTHWISE, 'test-images-idx3-ubyte.gz');

export function normal(count, seed) {
  const [radii, angles] = [noise(count, 2 * seed), noise(count, 2 * seed + 1)];
  return radii.map(
    (radius, at) =>
      Math.sqrt(-2 * Math.log(Math.abs(radius) || 1)) * Math.cos(Math.PI * angles[at]),
  );
}

/** Powers of two, spread evenly over so many octaves below 1. */
export function magnitudes(count, seed, octaves) {
  return noise(count, seed).map((value) => 2 ** (-octaves * Math.abs(value)));
}

export function nearest(value) {
  const rounded = Math.round(value);
  return Math.abs(value % 1) === 0.5 && rounded % 2 ? rounded - 1 : rounded;
}

/** `build` gets the input "x", of this shape after the batch, and returns the output. */
export function onnxFile(shape, build) {
  const builder = new GraphBuilder();
  const op = builder.op.bind(builder);
  const weight = (name, values, dims = [values.length]) => {
    builder.graph.constants.set(name, floatTensor(values, dims));
    return name;
  };
  /** Its running statistics are 0 and 1, so it gives gamma * x + beta. */
  const norm = (x, name, gamma, beta) => {
    const [mean, variance] = [0, 1].map((value) => new Float32Array(gamma.length).fill(value));
    const parts = Object.entries({ gamma, beta, mean, variance }).map(([part, values]) =>
      weight(`${name}.${part}`, values),
    );
    return op('BatchNormalization', [x, ...parts], { epsilon: { float: 0 } });
  };
  const x = builder.input('x', 'float32', ['batch', ...shape]);
  builder.output('y', build({ x, op, weight, norm, builder }));
  const bytes = serializeGraph(builder.graph, () => undefined);
  return writeFile(join(scratch(), 'tiny.onnx'), bytes);
}

export function quantize(step, name = 'out.onnx') {
  const recipe = quantizeRecipe({ ...step, parameters: { latency: false, ...step.parameters } });
  return runRecipe({ recipe, out: join(scratch(), name), force: false }, context);
}

export async function runFile(path, values, shape) {
  const session = await Session.ofFile(path, 1);
  const { y } = await session.use(() => session.run({ x: floatTensor(values, shape) }));
  return y.data as Float32Array;
}
