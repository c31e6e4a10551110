// Quantizing in this process, and plain loops to check the results against.
import { join } from 'node:path';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { serializeGraph } from '../../src/graph/serialize';
import { Session } from '../../src/graph/session';
import { runRecipe } from '../../src/jobs/run';
import { quantizeRecipe } from '../../src/protocol/recipe';
import { context } from './engine';
import { noise } from './numbers';
import { root, scratch, writeFile } from './scratch';

export function sample(name) {
  const model = join(root, 'media', 'sample', name);
  return { model, data: join(model, 'test-images-idx3-ubyte.gz') };
}

/** `name` is the output's, in a new folder. */
export function quantize(name, step, parameters = {}) {
  const recipe = quantizeRecipe({
    method: 'rtn',
    ...step,
    parameters: { latency: false, ...parameters },
  });
  return runRecipe({ recipe, out: join(scratch(), name), force: false }, context);
}

/** `build` gets the builder and a function that adds a weight; it returns the output "y". */
export function onnxFile(build, outputShape, opset = 17) {
  const builder = new GraphBuilder();
  builder.graph.opset = opset;
  const weight = (
    name,
    shape,
    values = noise(
      shape.reduce((a, b) => a * b, 1),
      name.length,
    ),
  ) => {
    builder.graph.constants.set(name, floatTensor(values, shape));
    return name;
  };
  builder.output('y', build(builder, weight));
  builder.graph.outputs.at(-1).shape = outputShape;
  return writeFile(
    join(scratch(), 'model.onnx'),
    serializeGraph(builder.graph, () => undefined),
  );
}

export async function runFile(path, feeds, output?) {
  const results = await (await Session.ofFile(path, 1)).use((session) => session.run(feeds));
  return (output ? results[output] : Object.values(results)[0]).data;
}

export function distance(values, reference) {
  const norm = (each) =>
    Math.sqrt(reference.reduce((sum, value, at) => sum + each(value, at) ** 2, 0));
  return norm((value, at) => values[at] - value) / norm((value) => value);
}

function toEven(value) {
  const nearest = Math.round(value);
  return nearest - value === 0.5 && nearest % 2 !== 0 ? nearest - 1 : nearest;
}

/** Rounds a tensor element by element, as the docs define it. */
export function naiveRounding(
  values,
  shape,
  axis,
  { bits = 8, granularity = 'channel', group_size = 128, symmetric = true, clip = 1 },
) {
  const { fround } = Math;
  const inner = shape.slice(axis + 1).reduce((a, b) => a * b, 1);
  const groups = new Map();
  values.forEach((_, at) => {
    const channel = Math.floor(at / inner) % shape[axis];
    const place = Math.floor(at / inner / shape[axis]) * inner + (at % inner);
    const key = {
      tensor: 0,
      channel,
      group: channel + shape[axis] * Math.floor(place / group_size),
    }[granularity];
    if (!groups.get(key)?.push(at)) groups.set(key, [at]);
  });
  const rounded = new Float32Array(values.length);
  const [top, middle] = [2 ** bits - 1, 2 ** (bits - 1)];
  for (const members of groups.values()) {
    const [low, high] = [Math.min, Math.max].map((pick) =>
      fround(members.reduce((end, at) => pick(end, values[at]), 0) * fround(clip)),
    );
    const scale = fround(symmetric ? Math.max(high, -low) / (middle - 1) : (high - low) / top) || 1;
    const zero = symmetric ? middle : toEven(fround(-low / scale));
    for (const at of members)
      rounded[at] =
        scale * (Math.min(top, Math.max(0, toEven(fround(values[at] / scale)) + zero)) - zero);
  }
  return rounded;
}
