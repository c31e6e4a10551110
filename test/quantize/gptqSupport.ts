// Optimal Brain Quantization in plain float64 loops, and drafts of graphs made on the spot.
import { expect } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { floatTensor, GraphBuilder } from '../../src/graph/builder';
import { prepareModel } from '../../src/methods/model/prepare';
import { gptq } from '../../src/methods/quantize/gptq';
import { Draft } from '../../src/methods/quantize/model/draft';
import { context } from '../support/engine';
import { noise } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';

export const SCHEME = {
  bits: 4,
  granularity: 'channel',
  group_size: 128,
  symmetric: true,
  clip: 1,
} as const;
export const DEFAULTS = { damping: 0.01, act_order: true };

export function rowsOf(values, width): number[][] {
  return Array.from({ length: values.length / width }, (_, row) => [
    ...values.slice(row * width, (row + 1) * width),
  ]);
}

function dot(a, b) {
  return a.reduce((sum, value, at) => sum + value * b[at], 0);
}

/** Both have a row each: per example, and per channel. */
export function outputsOf(inputs, weights) {
  return inputs.map((input) => weights.map((row) => dot(input, row)));
}

/** norm(change of the outputs) / norm(outputs) */
export function outputError(inputs, weights, rounded) {
  const [before, after] = [weights, rounded].map((each) => outputsOf(inputs, each).flat());
  const change = after.map((value, at) => value - before[at]);
  return Math.sqrt(dot(change, change) / dot(before, before));
}

/** Rows that mix a few shared causes, in columns of unequal sizes. */
export function correlated(count, width, seed) {
  const causes = Math.ceil(width / 8);
  const [own, sizes] = [noise(count * width, seed), noise(width, seed + 1)];
  const mixed = outputsOf(
    rowsOf(noise(count * causes, seed + 2), causes),
    rowsOf(noise(width * causes, seed + 3), causes),
  );
  return Float32Array.from(mixed.flat(), (value: number, at) => {
    return (value + 0.1 * own[at]) * 2 ** sizes[at % width];
  });
}

export function hessianOf(inputs) {
  const columns = inputs[0].map((_, column) => inputs.map((row) => row[column]));
  return outputsOf(columns, columns);
}

function inverseOf(matrix) {
  const size = matrix.length;
  const rows = matrix.map((row, i) => [...row, ...row.map((_, j) => Number(i === j))]);
  for (let pivot = 0; pivot < size; pivot++) {
    const line = rows[pivot].map((value) => value / rows[pivot][pivot]);
    for (const row of rows) {
      const factor = row[pivot];
      for (let at = 0; at < 2 * size; at++) row[at] -= factor * line[at];
    }
    rows[pivot] = line;
  }
  return rows.map((row) => row.slice(size));
}

/** Rounds a column, moves the others by the inverse Hessian, and takes the column out of that. */
export function naiveCodes(weights, hessian, grid, { damping, act_order } = DEFAULTS) {
  const width = hessian.length;
  const added = (damping * hessian.reduce((sum, row, at) => sum + row[at], 0)) / width;
  const inverse = inverseOf(hessian.map((row, i) => row.with(i, row[i] + added)));
  const order = [...hessian.keys()];
  if (act_order) order.sort((a, b) => hessian[b][b] - hessian[a][a]);
  const rows = weights.map((row) => [...row]);
  const codes = weights.map(() => []);
  for (const column of order) {
    const line = [...inverse[column]];
    rows.forEach((row, channel) => {
      const own = channel * Math.ceil(width / grid.groupSize) + Math.floor(column / grid.groupSize);
      const [scale, zero] = [grid.scales, grid.zeros].map((all) => all[own] ?? all[0]);
      const nearest = Math.round(row[column] / scale) + zero;
      const code = (codes[channel][column] = Math.min(Math.max(nearest, 0), 2 ** grid.bits - 1));
      const error = (row[column] - scale * (code - zero)) / line[column];
      for (let at = 0; at < width; at++) row[at] -= error * line[at];
    });
    for (const row of inverse) {
      const factor = row[column] / line[column];
      for (let at = 0; at < width; at++) row[at] -= factor * line[at];
    }
  }
  return codes;
}

/** One near tie changes the rest of its channel, so channels are counted and not codes. */
export function expectCodes(grid, expected) {
  const found = rowsOf(grid.codes, expected[0].length);
  const others = expected.filter((row, channel) => row.join() !== found[channel].join());
  expect(others.length).toBeLessThanOrEqual(Math.floor(expected.length / 10));
}

/** `build` gets the input "x" and returns the output. Each example has the given shape. */
export async function draftOf(shape, examples, build, scheme = {}, how = {}) {
  const builder = new GraphBuilder();
  const tensors = {};
  const weight = (name, dims, seed) => {
    const count = dims.reduce((product, size) => product * size);
    tensors[name] = tensor(noise(count, seed), dims);
    return builder.weight(name, dims);
  };
  const x = builder.input('x', 'float32', shape);
  builder.output('y', build({ x, weight, op: builder.op.bind(builder), builder }));
  const model = prepareModel(await openCheckpoint(modelFile(tensors)), builder.graph, {
    foldBatchNorm: false,
    ownBiases: false,
  });
  const settings = { ...SCHEME, ...scheme, method: 'gptq' };
  return new Draft(
    model,
    model.layers.map((layer) => ({ ...layer, settings })),
    examples.map((values, at) => ({
      feeds: { x: floatTensor(values, shape) },
      label: `example ${at}`,
    })),
    0,
    { ...context, ...how },
  );
}

export async function withGptq(draft, parameters = {}) {
  await gptq.run?.(draft, draft.layers, { ...DEFAULTS, ...parameters });
  return draft;
}
