import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { CHUNK } from '../../src/compute/memory';
import { split, whole } from '../../src/compute/spans';
import { runTask } from '../../src/compute/tasks';
import { mergeValues, prepareTensor } from '../../src/methods/merge/tasks';
import { cliJson } from '../support/cli';
import { expectValues, integers, noise, share } from '../support/numbers';
import { modelFile, tensor } from '../support/safetensors';
import { scratch } from '../support/scratch';
import { ranks } from '../support/sparse';

const countOf = (shape) => shape.reduce((count, axis) => count * axis, 1);

function sourceOf(values) {
  const storage = { bytes: new Uint8Array(values.buffer) };
  return { tensor: 'w', path: 'memory', dtype: 'F32', count: values.length, storage };
}

/** The merge of these changes to a base of zeros, made in pieces as a tile asks for them. */
function sparsified(method, changes, shape, given, { seed = 0, name = 'w', piece = CHUNK } = {}) {
  const count = countOf(shape);
  const each = (value) => changes.map(() => value);
  const order = {
    method,
    parameters: {
      weight: each(1),
      density: each(given.density),
      epsilon: each(given.epsilon ?? 0.15),
      gamma: each(0.01),
      rescale: given.rescale ?? false,
      normalize: false,
    },
    tensor: { name, modulePath: name, shape, count, channelAxis: 0, seed, hasBase: true },
    base: sourceOf(new Float32Array(count)),
    experts: changes.map(sourceOf),
  };
  const prepared = runTask(prepareTensor.name, order);
  const values = new Float32Array(count);
  for (const slice of split(whole(count), piece))
    values.set(runTask(mergeValues.name, { order, prepared, slice }) as Float32Array, slice.start);
  return values;
}

/** Within four and a half standard deviations of `trials` independent draws. */
function expectChance(found, chance, trials) {
  expect(Math.abs(found - chance)).toBeLessThan(4.5 * Math.sqrt((chance * (1 - chance)) / trials));
}

describe('DARE', () => {
  const count = 3 * CHUNK;
  const ones = new Float32Array(count).fill(1);
  const mask = (density, how = {}) => sparsified('dare_linear', [ones], [count], { density }, how);

  test.each([0.002, 0.3, 0.97])('keeps each change with probability %d', (density) => {
    const kept = mask(density);
    expectChance(
      share(count, (index) => kept[index] === 1),
      density,
      count,
    );
  });

  test('draws independently of neighbours, seed, name and expert', () => {
    const kept = mask(0.5);
    for (const lag of [1, 2, 3, 8, 255, 256, 1024, CHUNK])
      expectChance(
        share(count - lag, (index) => kept[index] === kept[index + lag]),
        0.5,
        count - lag,
      );
    for (const other of [mask(0.5, { seed: 1 }), mask(0.5, { name: 'v' })])
      expectChance(
        share(count, (index) => kept[index] === other[index]),
        0.5,
        count,
      );
    const both = sparsified('dare_linear', [ones, ones], [count], { density: 0.5 });
    expectChance(
      share(count, (index) => both[index] === 1),
      0.5,
      count,
    );
  });
});

describe('DELLA', () => {
  test.each([[[5]], [[1, 5, 3]]])(
    'gives each element of shape %j the chance of its rank',
    (shape) => {
      const [slab, trials] = [countOf(shape), 6000];
      const pattern = integers(slab, 3, 2).map((value) => value || -1);
      const change = Float32Array.from(
        { length: slab * trials },
        (_, index) => pattern[index % slab],
      );
      const values = sparsified('della_linear', [change], [trials, 5, slab / 5], {
        density: 0.5,
        epsilon: 0.4,
      });
      ranks(pattern, shape).forEach((rank, place) =>
        expectChance(
          share(trials, (trial) => values[trial * slab + place] !== 0),
          0.1 + 0.8 * rank,
          trials,
        ),
      );
    },
  );

  test.each([[[70, 1000]], [[CHUNK + 5001]], [[1, 300, 250]]])(
    'follows the ranks in shape %j',
    (shape) => {
      // Scales differ between the lines that are ranked, so ranking along any other axis would show.
      const scaleOf = (index) =>
        shape.length === 2 ? Math.floor(index / 1000) : index % (shape[2] ?? 1);
      const change = noise(countOf(shape), 1).map((value, index) => value * (1 + scaleOf(index)));
      const values = sparsified('della_linear', [change], shape, { density: 0.4, epsilon: 0.3 });
      const rank = ranks(change, shape);
      for (let fifth = 0; fifth < 5; fifth++) {
        const inside = values.filter((_, index) => Math.floor(rank[index] * 4.9999) === fifth);
        const kept = share(inside.length, (index) => inside[index] !== 0);
        expectChance(kept, 0.1 + 0.6 * (0.1 + fifth / 5), inside.length);
      }
    },
  );

  test('keeps one column with the density', () => {
    const values = sparsified('della', [noise(9000, 1)], [9000, 1], { density: 0.3 });
    expectChance(
      share(9000, (index) => values[index] !== 0),
      0.3,
      9000,
    );
  });
});

test.each([
  ['dare_ties', [70, 1001]],
  ['della', [70, 1001]],
  ['della', [900, 9, 9]],
  ['della', [2, CHUNK + 11]],
  ['della', [2, 259, 257]],
  ['breadcrumbs_ties', [70, 1001]],
])('%s of shape %j does not depend on where pieces are cut', (method, shape) => {
  const changes = [1, 2].map((seed) => integers(countOf(shape), seed, 20));
  const inPieces = (piece) =>
    sparsified(method, changes, shape, { density: 0.5, rescale: true }, { piece });
  expectValues(inPieces(7777), inPieces(CHUNK));
});

test.each(['ties', 'dare_ties', 'della_linear', 'breadcrumbs'])(
  '%s changes nothing where a gradient gives density 0',
  (method) => {
    const values = sparsified(method, [noise(99, 1)], [9, 11], { density: 0, rescale: true });
    expectValues(values, new Float32Array(99));
  },
);

test('any number of threads gives the same bytes', async () => {
  const model = (seed) =>
    modelFile(
      Object.fromEntries([...'abc'].map((name) => [name, tensor(noise(70_070, seed), [70, 1001])])),
    );
  const [base, ...experts] = [0, 1, 2].map(model);
  const [one, three] = await Promise.all(
    ['1', '3'].map(async (threads) => {
      const out = join(scratch(), 'merged.safetensors');
      const how = ['--method', 'della', '--set', 'density=0.5', '--threads', threads];
      await cliJson('merge', '--base', base, ...experts, ...how, '--out', out);
      return readFileSync(out);
    }),
  );
  expect(one.equals(three)).toBe(true);
});
