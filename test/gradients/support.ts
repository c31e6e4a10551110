// Small graphs, and their gradients by finite differences.
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { expect } from 'vitest';
import { elementCount } from '../../src/compute/dtypes';
import { differentiate } from '../../src/graph/autodiff';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { expectValues, noise } from '../support/numbers';

import { fixture } from '../support/scratch';

const STEP = 4e-3;

export function unpacked(name) {
  return gunzipSync(readFileSync(fixture('gradients', `${name}.gz`)));
}

/** What PyTorch gives; see scripts/reference/gradients.py. */
export const references = JSON.parse(unpacked('references.json').toString());

export async function runGraph(graph, feeds, weights = new Map()) {
  return (await Session.ofGraph(graph, weights, 1)).use((session) => session.run(feeds));
}

/** Shuffled values in (-2, 2), so far from each other and from 0 that a step crosses no kink. */
function spaced(shapes) {
  const counts = shapes.map(elementCount);
  const keys = noise(
    counts.reduce((sum, count) => sum + count),
    3,
  );
  const sorted = keys.toSorted();
  const half = Math.ceil(keys.length / 2);
  const values = keys.map((key) => ((sorted.indexOf(key) - half + 0.5) * 2) / half);
  let end = 0;
  return shapes.map((shape, index) =>
    floatTensor(values.slice(end, (end += counts[index])), shape),
  );
}

/**
 * Compares the gradients of a random weighting of `build`'s result with central differences of the
 * graph as it was built. The operands are inputs of unknown shape, or weights of known shape.
 */
export async function checkGradients(shapes, build, { asWeights = false, opset = 20 } = {}) {
  const builder = new GraphBuilder();
  builder.graph.opset = opset;
  const names = shapes.map((shape, index) =>
    asWeights ? builder.weight(`x${index}`, shape) : builder.input(`x${index}`, 'float32'),
  );
  builder.output('y', build(builder, ...names));
  const feeds = Object.fromEntries(spaced(shapes).map((tensor, index) => [names[index], tensor]));

  const session = await Session.ofGraph(builder.graph, new Map(), 1);
  await session.use(async () => {
    const { y } = await session.run(feeds);
    const mix = floatTensor(noise(y.data.length, 5), y.shape);
    const loss = async () => {
      const { data } = (await session.run(feeds)).y;
      return (data as Float32Array).reduce(
        (sum, value, index) => sum + value * Number(mix.data[index]),
        0,
      );
    };
    const backward = differentiate(
      builder.graph,
      (b) => b.op('Mul', ['y', b.constant(mix)]),
      names,
      'model',
    );
    for (const name of names) backward.builder.output(`d${name}`, backward.gradients.get(name));
    const found = await runGraph(backward.builder.graph, feeds);

    for (const name of names) {
      const { data, shape } = feeds[name];
      const expected = [];
      for (const [index, value] of [...data].entries()) {
        data[index] = value + STEP;
        const above = await loss();
        data[index] = value - STEP;
        expected.push((above - (await loss())) / (2 * STEP));
        data[index] = value;
      }
      expect(found[`d${name}`].shape).toEqual(shape);
      expectValues(
        found[`d${name}`].data,
        expected,
        3e-4 + 2e-3 * Math.max(...expected.map(Math.abs)),
      );
    }
  });
}
