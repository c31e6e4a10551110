import fc from 'fast-check';
import { test } from 'vitest';
import { allocateVector, CHUNK, fillTail, floatsAt, withScratch } from '../../src/compute/memory';
import { SLICE, split, whole } from '../../src/compute/spans';
import { findCuts, trimChunk } from '../../src/compute/topK';
import { keepLargest } from '../support/naive';
import { expectValues, integers, noise, QUICK } from '../support/numbers';

/** Trims one stream for each count in `keep`, and compares with sorting. */
function expectSameAsSorting(streams, keep) {
  withScratch(() => {
    const count = streams[0].length;
    const vector = allocateVector();
    const load = (stream, { start, count }) => {
      floatsAt(vector, count).set(streams[stream].subarray(start, start + count));
      fillTail(vector, count, count);
      return vector;
    };
    findCuts(count, keep, load).forEach((cut, stream) => {
      const kept = new Float32Array(count);
      for (const chunk of split(whole(count), CHUNK)) {
        trimChunk(load(stream, chunk), chunk, cut);
        kept.set(floatsAt(vector, chunk.count), chunk.start);
      }
      expectValues(kept, keepLargest(streams[stream], keep[stream]));
    });
  });
}

test('any finite values, from subnormal to the largest', () => {
  const value = fc.oneof(
    fc.float({ noNaN: true, noDefaultInfinity: true }),
    fc.integer({ min: -2, max: 2 }),
  );
  fc.assert(
    fc.property(
      fc.array(value, { minLength: 1, maxLength: 150, size: 'max' }),
      fc.nat(),
      (values, pick) =>
        expectSameAsSorting([Float32Array.from(values)], [1 + (pick % values.length)]),
    ),
    { ...QUICK, numRuns: 300 },
  );
});

test.each([15, 16, 17, 63, 65, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK + 5])(
  '%i values, with and without ties, in more streams than one pass takes',
  (count) => {
    const keep = [1, Math.ceil(count / 5), count >> 1, count - 1, count];
    expectSameAsSorting(
      keep.map((_, seed) => noise(count, seed)),
      keep,
    );
    expectSameAsSorting(
      keep.map((_, seed) => integers(count, seed, 3)),
      keep,
    );
  },
);

test('values that differ in their last bit only', () => {
  const bits = Uint32Array.from(integers(CHUNK + 100, 1, 4), (step) => 0x3f800000 + step);
  expectSameAsSorting([new Float32Array(bits.buffer)], [CHUNK / 2]);
});

test('among equal magnitudes the cut can fall on either side of a chunk or a segment', () => {
  const segment = 2 ** 19;
  const signs = noise(2 * segment, 2).map((value) => (value < 0 ? -1 : 1));
  const keep = [CHUNK, CHUNK + 1, segment - 1, segment, segment + 1, 2 * segment - 1];
  expectSameAsSorting(
    keep.map(() => signs),
    keep,
  );
});

test('more than a slice, with ties in every segment', () => {
  expectSameAsSorting([integers(SLICE + 3, 3, 20)], [(SLICE / 3) | 0]);
});
