// The tiny models of scripts/reference/families.py, with the weights it gave them.
import { readFileSync } from 'node:fs';
import { crc32, gunzipSync } from 'node:zlib';
import { openCheckpoint } from '../../src/checkpoint/open';
import { floatTensor, intTensor } from '../../src/graph/builder';
import { Session } from '../../src/graph/session';
import { loadWeights } from '../../src/graph/weights';
import { expectValues, noise } from '../support/numbers';
import { modelFolder, tensor } from '../support/safetensors';
import { fixture } from '../support/scratch';
import { expect } from 'vitest';

export function readCases(name) {
  return JSON.parse(gunzipSync(readFileSync(fixture('families', `${name}.json.gz`))).toString());
}

function countOf(shape) {
  return shape.reduce((product, size) => product * size, 1);
}

export function mapValues(object, change) {
  return Object.fromEntries(Object.keys(object).map((key) => [key, change(object[key], key)]));
}

export function tensorsOf({ shapes }) {
  return mapValues(shapes, (shape, name) => {
    const count = countOf(shape);
    const centre = /(weight|running_var)$/.test(name) ? 1 : 0;
    const values = noise(count, crc32(name) % 65536).map((value) =>
      shape.length > 1 ? value * Math.sqrt((4 * shape[0]) / count) : value / 4 + centre,
    );
    return tensor(values, shape);
  });
}

export function renamed(tensors, rename) {
  return Object.fromEntries(Object.keys(tensors).map((name) => [rename(name), tensors[name]]));
}

export function open(tensors, config?) {
  return openCheckpoint(modelFolder('model', tensors, config ? { 'config.json': config } : {}));
}

export function feedsOf({ inputs }) {
  return mapValues(inputs, ({ shape, values }) =>
    values ? intTensor(values, shape) : floatTensor(noise(countOf(shape), 2), shape),
  );
}

export async function run(graph, checkpoint, feeds) {
  const session = await Session.ofGraph(graph, loadWeights(graph, checkpoint), 1);
  return (await session.use(() => session.run(feeds)))[graph.outputs[0].name];
}

/** What a model gives for padding means nothing, so those rows are not compared. */
export async function expectReference(graph, checkpoint, reference) {
  const { shape, data } = await run(graph, checkpoint, feedsOf(reference));
  expect(shape).toEqual(reference.shape);
  const mask = shape.length === 3 && reference.inputs.attention_mask?.values;
  const real = (values) => values.filter((_, index) => !mask || mask[Math.floor(index / shape[2])]);
  expectValues(real(data), real(reference.output), 1e-4);
}
