import { describe, expect, test } from 'vitest';
import { matrixOf, valueTile } from '../../src/analysis/tiles';
import { diffTile } from '../../src/jobs/diff';
import { conflictTile } from '../../src/jobs/merge/conflicts';
import { planMerge } from '../../src/jobs/merge/plan';
import { openModel } from '../../src/jobs/models';
import { context, stepOf } from '../support/engine';
import {
  eachElement,
  electedMean,
  extreme,
  hasConflict,
  mean,
  minus,
  pooled,
  trimmed,
} from '../support/naive';
import { expectValues, noise, nudged } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';

function view([row, column, rows, columns], [down, across]) {
  return { region: { row, column, rows, columns }, size: { rows: down, columns: across } };
}

async function tileOf(entry, request) {
  const [found] = (await openModel(modelFile({ w: entry }))).tensors;
  return valueTile(found.shape, [{ source: found.source() }], request, context);
}

describe.each([
  ['single values', [9, 11], view([2, 3, 4, 5], [4, 5])],
  ['uneven cells', [37, 53], view([0, 0, 37, 53], [5, 7])],
  ['a window over several chunks', [400, 300], view([13, 101, 380, 150], [3, 11])],
  ['rows longer than a chunk', [3, 70_001], view([1, 17, 2, 69_000], [1, 13])],
])('%s', (_, shape, request) => {
  const base = noise(shape[0] * shape[1], 1);
  const [a, b] = [nudged(base, 2), nudged(base, 3)];
  const [baseFile, aFile, bFile] = [base, a, b].map((values) =>
    modelFile({ w: tensor(values, shape) }),
  );
  const naive = (values, pool = extreme) => pooled(values, shape[1], request, pool);

  test('a value tile shows the extreme of each cell', async () => {
    const tile = await tileOf(tensor(base, shape), request);
    expect(tile).toMatchObject({ ...request, sampled: false });
    expectValues(tile.layers[0], naive(base));
  });

  test.each([false, true])('a diff tile, with fromBase %s', async (fromBase) => {
    const { layers } = await diffTile(
      { a: aFile, b: bFile, base: baseFile, tensor: 'w', fromBase, ...request },
      context,
    );
    const sides = [a, b].map((values) => (fromBase ? minus(values, base) : values));
    [...sides, minus(a, b)].forEach((values, layer) => expectValues(layers[layer], naive(values)));
  });

  test.each([1, 0.4])('a conflict tile trims the whole tensor to density %d', async (density) => {
    const plan = await planMerge(stepOf('ties', baseFile, [aFile, bFile], { density, lambda: 2 }));
    const { layers } = await conflictTile(plan, 'w', request, context);
    const changes = [a, b].map((values) => trimmed(minus(values, base), density));
    expectValues(layers[0], naive(eachElement(changes, hasConflict), mean), 1e-6);
    expectValues(layers[1], naive(eachElement(changes, (at) => 2 * electedMean(at))), 1e-6);
  });
});

test('a tile too large for one task is put together from bands', async () => {
  const values = noise(2200 * 2000, 4);
  const request = view([0, 0, 2200, 2000], [50, 9]);
  expectValues(
    (await tileOf(tensor(values, [2200, 2000]), request)).layers[0],
    pooled(values, 2000, request, extreme),
  );
});

test('NaN shows above any value', async () => {
  const { layers } = await tileOf(
    tensor([1, NaN, Infinity, -7, 2, 3], [2, 3]),
    view([0, 0, 2, 3], [2, 1]),
  );
  expect([...layers[0]]).toEqual([NaN, -7]);
});

test('a region is cut to the tensor, and has no more cells than values', async () => {
  const entry = tensor([1, 2, 3, 4, 5, 6], [2, 3]);
  const tile = await tileOf(entry, view([1, 1, 10, 10], [100, 100]));
  expect(tile).toMatchObject(view([1, 1, 1, 2], [1, 2]));
  expect([...tile.layers[0]]).toEqual([5, 6]);
  expect((await tileOf(entry, view([5, 0, 1, 1], [1, 1]))).layers).toEqual([]);
});

test.each([
  [[], 1, 1],
  [[7], 1, 7],
  [[8, 3, 2, 2], 8, 12],
  [[1, 197, 768], 197, 768],
  [[1, 1, 64], 1, 64],
])('%j is shown as %i by %i', (shape, rows, columns) => {
  expect(matrixOf(shape)).toEqual({ rows, columns });
});
