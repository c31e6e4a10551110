import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readSample } from '../../src/checkpoint/sample';
import { runsOf } from '../../src/checkpoint/tokens/rows';
import type { TensorSource } from '../../src/checkpoint/types';
import { CHUNK } from '../../src/compute/memory';
import { split, whole } from '../../src/compute/spans';
import { integers, noise, QUICK } from '../support/numbers';

function inMemory(values): TensorSource {
  const bytes = new Uint8Array(Float32Array.from(values).buffer);
  return { tensor: 'w', path: 'w', dtype: 'F32', count: values.length, storage: { bytes } };
}

/** Reads in spans of `size`, and compares with an element-by-element gather. */
function check({ slabs, width, donorRows, choices, padding, size }) {
  const tokens = choices[0].length;
  const rows = tokens + padding;
  const donors = choices.map((_, seed) =>
    Float32Array.from(noise(slabs * donorRows * width, seed + 1)),
  );
  const filler = Float32Array.from(noise(slabs * width, 9));
  const source = inMemory(new Float32Array(slabs * rows * width).fill(NaN));
  source.derived = {
    kind: 'gathered',
    rows,
    width,
    donors: choices.map((chosen, index) => ({
      source: inMemory(donors[index]),
      rows: donorRows,
      runs: runsOf(Int32Array.from(chosen)),
    })),
    padding: { from: tokens, values: filler },
  };
  const worst = readSample(source, [...split(whole(source.count), size)]).reduce(
    (most, value, at) => {
      const [slab, row, column] = [
        Math.floor(at / width / rows),
        Math.floor(at / width) % rows,
        at % width,
      ];
      const given = choices.flatMap((chosen, index) =>
        chosen[row] >= 0 ? [donors[index][(slab * donorRows + chosen[row]) * width + column]] : [],
      );
      const mean = given.reduce((total, term) => total + term / given.length, 0);
      return Math.max(
        most,
        Math.abs(value - (row < tokens ? mean : filler[slab * width + column])),
      );
    },
    0,
  );
  expect(worst).toBeLessThan(1e-6);
}

test('consecutive rows make one run', () => {
  expect([...runsOf(Int32Array.of(-1, 0, 1, 2, -1, 3, 7, 8, 0))]).toEqual([
    1, 0, 3, 5, 3, 1, 6, 7, 2, 8, 0, 1,
  ]);
});

test('any span along any axis is the mean of its donors, zero or padding', () => {
  const small = (max) => fc.integer({ min: 1, max });
  const chosen = fc.array(fc.integer({ min: -1, max: 3 }), { minLength: 7, maxLength: 7 });
  const cases = fc.record({
    slabs: small(3),
    width: small(5),
    donorRows: fc.constant(4),
    choices: fc.array(chosen, { minLength: 1, maxLength: 3 }),
    padding: fc.nat(2),
    size: small(40),
  });
  fc.assert(fc.property(cases, check), QUICK);
});

test('rows scattered over more than a chunk are found', () => {
  const choices = [Array.from(integers(900, 3, 2000))];
  check({ slabs: 1, width: 77, donorRows: 2000, choices, padding: 1, size: CHUNK });
});
