// Tiny mixtures of experts, in each of the ways that they are stored.
import { join } from 'node:path';
import { analyseExperts } from '../../src/jobs/experts/analyse';
import { context } from '../support/engine';
import { noise, nudged } from '../support/numbers';
import { modelFolder, readSafetensors, tensor } from '../support/safetensors';
import { scratch } from '../support/scratch';

export const [HIDDEN, WIDTH, EXPERTS] = [3, 5, 3];
export const MATRICES = ['down_proj', 'gate_proj', 'up_proj'];
export const MIXTRAL_NAMES = { down_proj: 'w2', gate_proj: 'w1', up_proj: 'w3' };

export function matrix(name, values) {
  const width = values.length / HIDDEN;
  return tensor(values, /down|wo/.test(name) ? [HIDDEN, width] : [width, HIDDEN]);
}

export function baseValues(layer, name, width = WIDTH) {
  return noise(HIDDEN * width, 10 * layer + MATRICES.indexOf(name));
}

export function expertValues(layer, name, expert) {
  const seed = 100 + 100 * layer + 10 * MATRICES.indexOf(name) + expert;
  return nudged(baseValues(layer, name), seed, 0.1 * (expert + 1));
}

/** `entriesOf` gives the tensors of one layer, by their names within it. */
export function layered(layers, entriesOf) {
  const tensors = { 'model.norm.weight': noise(HIDDEN, 99) };
  for (let layer = 0; layer < layers; layer++)
    for (const [name, entry] of entriesOf(layer)) tensors[`model.layers.${layer}.${name}`] = entry;
  return tensors;
}

export function denseEntries(layer, module = 'mlp', width = WIDTH) {
  return MATRICES.map((name) => [
    `${module}.${name}.weight`,
    matrix(name, baseValues(layer, name, width)),
  ]);
}

export function separateEntries(layer, module = 'mlp', names = {}, valuesOf = expertValues) {
  return [
    [`${module}.gate.weight`, tensor(noise(EXPERTS * HIDDEN, 5), [EXPERTS, HIDDEN])],
    ...MATRICES.flatMap((name) =>
      Array.from({ length: EXPERTS }, (_, expert) => [
        `${module}.experts.${expert}.${names[name] ?? name}.weight`,
        matrix(name, valuesOf(layer, name, expert)),
      ]),
    ),
  ];
}

export function fusedEntries(layer) {
  const fused = (...names) =>
    Array.from({ length: EXPERTS }, (_, expert) =>
      names.flatMap((name) => [...expertValues(layer, name, expert)]),
    ).flat();
  return [
    ['mlp.experts.down_proj', tensor(fused('down_proj'), [EXPERTS, HIDDEN, WIDTH])],
    [
      'mlp.experts.gate_up_proj',
      tensor(fused('gate_proj', 'up_proj'), [EXPERTS, 2 * WIDTH, HIDDEN]),
    ],
  ];
}

export function sparseModel(tensors, config = {}) {
  return modelFolder('sparse', tensors, { 'config.json': { model_type: 'mixtral', ...config } });
}

export function mixtral(layers, valuesOf = expertValues, config = {}) {
  return sparseModel(
    layered(layers, (layer) => separateEntries(layer, 'block_sparse_moe', MIXTRAL_NAMES, valuesOf)),
    config,
  );
}

export function denseModel(layers, width = WIDTH) {
  return modelFolder(
    'dense',
    layered(layers, (layer) => denseEntries(layer, 'mlp', width)),
  );
}

export function report(model, base?, parameters = {}) {
  return analyseExperts({ model, base, parameters }, context);
}

export async function densify(model, base?, parameters = {}) {
  const out = join(scratch(), 'out');
  const found = await analyseExperts({ model, base, out, parameters }, context);
  return { ...found, tensors: readSafetensors(join(out, 'model.safetensors')).tensors };
}

export function dot(a, b) {
  return a.reduce((sum, value, at) => sum + value * b[at], 0);
}

/** By damped fixed-point iteration, which shares nothing with the engine's solver. */
export function naiveWeights(changes) {
  const products = changes.map((a) => changes.map((b) => dot(a, b)));
  let weights = products.map((row, at) => 1 / Math.sqrt(row[at]));
  for (let step = 0; step < 3000; step++) {
    const old = weights;
    weights = old.map(
      (weight, at) => weight * Math.exp(0.1 * (1 - weight * dot(products[at], old))),
    );
  }
  return weights;
}

export function changesOf(layer, name, base) {
  return Array.from({ length: EXPERTS }, (_, expert) =>
    Array.from(expertValues(layer, name, expert), (value, at) => value - base[at]),
  );
}
