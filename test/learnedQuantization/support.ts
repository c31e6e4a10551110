// Small graphs with their gradients, and the sample's models at sizes that train in a moment.
import { join } from 'node:path';
import { expect } from 'vitest';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { runRecipe } from '../../src/jobs/run';
import { quantizeRecipe } from '../../src/protocol/recipe';
import { withSlopes } from '../../src/train/slopes';
import { context } from '../support/engine';
import { sample } from '../support/quantize';
import { scratch } from '../support/scratch';

export const [CNN, VIT] = [sample('depthwise'), sample('faded')];

/**
 * `build` gets the inputs by name, and returns a value or several. Gives their values, and the
 * gradients of the first one's sum. An input is a list, or a list with its shape.
 */
export async function evaluate(inputs, build, weights = new Map()) {
  const builder = new GraphBuilder();
  const feeds = Object.fromEntries(
    Object.entries(inputs).map(([name, given]) => [
      name,
      Array.isArray(given[1]) ? floatTensor(...given) : floatTensor(given),
    ]),
  );
  for (const [name, { shape }] of Object.entries(feeds)) builder.input(name, 'float32', shape);
  const values = [
    build(builder, Object.fromEntries(Object.keys(feeds).map((name) => [name, name]))),
  ].flat();
  const objective = (into) => {
    values.forEach((value, at) => into.output(`value${at}`, value));
    return into.op('ReduceSum', [values[0]], { keepdims: 0 });
  };
  const sources = [...Object.keys(feeds), ...weights.keys()];
  const { gradients, outputs } = await withSlopes(
    { path: 'test', graph: builder.graph, objective, sources },
    new Map(),
    context,
    (slopes) => slopes.at(feeds, weights),
  );
  return {
    values: values.map((_, at) => outputs[`value${at}`].data),
    gradients: Object.fromEntries(gradients),
  };
}

export function expectClose(actual, expected, tolerance = 2e-6) {
  expect([...actual]).toEqual(
    [...expected].map((value) => expect.closeTo(value, -Math.log10(2 * tolerance))),
  );
}

export function layerOf(shape, settings) {
  return {
    name: 'w',
    module: 'w',
    shape,
    axis: 0,
    outer: 1,
    channels: shape[0],
    inner: shape[1],
    uses: [],
    settings: { granularity: 'channel', symmetric: false, ...settings },
  };
}

export function learn(method, step, parameters = {}, how = {}, out = join(scratch(), 'out')) {
  const recipe = quantizeRecipe({
    method,
    ...step,
    parameters: { latency: false, test_samples: 200, ...parameters },
  });
  return runRecipe({ recipe, out, force: false, ...how }, { ...context, ...how });
}

export const withoutData = ({ model, data }) => ({ model, test_data: data });
/** With most of the CNN kept in float, which makes its graphs quick to start. */
export const FEW_LAYERS = {
  ...withoutData(CNN),
  layers: [1, 2, 3].map((block) => ({ match: `blocks.${block}`, keep: true })),
};
export const resultOf = ({ accuracy }) => accuracy.tasks[0].result;
export const divergenceOf = ({ accuracy }) => accuracy.tasks[0].klDivergence;
export const titlesOf = ({ charts }) => charts.map(({ title }) => title);

/** For GENIE's images. */
export const FEW_IMAGES = { samples: 32, image_batch: 16, image_steps: 20 };
