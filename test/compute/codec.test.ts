import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { canEncode, decode, encode } from '../../src/compute/codec';
import {
  allocate,
  allocateVector,
  bytesAt,
  floatsAt,
  padded,
  vectorOf,
  withScratch,
} from '../../src/compute/memory';
import { expectValues } from '../support/numbers';
import { fixture, readJson } from '../support/scratch';

const reference = readJson(fixture('formats', 'codes.json'));
const dtypes = Object.keys(reference);

function digest(array) {
  return createHash('sha256').update(array).digest('hex');
}

/** Every code in turn, lowest bits first. */
function packedCodes(bits) {
  const bytes = new Uint8Array((bits << bits) / 8);
  for (let bit = 0; bit < bits << bits; bit++)
    bytes[bit >> 3] |= ((Math.floor(bit / bits) >> (bit % bits)) & 1) << (bit & 7);
  return bytes;
}

function decoded(dtype, bytes, count, firstBit = 0) {
  return withScratch(() => {
    const [source, out] = [allocate(bytes.length), allocateVector(count)];
    bytesAt(source, bytes.length).set(bytes);
    decode(dtype, out, source, count, firstBit);
    return floatsAt(out, count).slice();
  });
}

function everyValue(dtype) {
  const { bits } = reference[dtype];
  return decoded(dtype, packedCodes(bits), 1 << bits);
}

/** Undefined where a value does not fit. */
function encoded(dtype, values) {
  return withScratch(() => {
    const out = allocate(padded(values.length) * 2);
    if (!encode(dtype, out, vectorOf(values), values.length)) return undefined;
    return bytesAt(out, (values.length * reference[dtype].bits) / 8).slice();
  });
}

function ladderOf(dtype) {
  return [...new Set<number>(everyValue(dtype).filter(Number.isFinite).map(Math.abs))].sort(
    (a, b) => a - b,
  );
}

/** As in scripts/reference/float_formats.py. */
function roundingInputs(dtype) {
  const ladder = ladderOf(dtype);
  const midpoints = Float32Array.from(
    ladder.slice(1),
    (value, index) => (value + ladder[index]) / 2,
  );
  const beside = (step) =>
    new Float32Array(new Uint32Array(midpoints.buffer).map((bits) => bits + step).buffer);
  const positive = [...ladder, ...beside(-1), ...midpoints, ...beside(1)];
  return [...positive, ...positive.map((value) => -value)];
}

describe('decoding', () => {
  test.each(dtypes.filter((dtype) => reference[dtype].values))(
    'every %s code is as in ml_dtypes',
    (dtype) => {
      const expected = reference[dtype].values.map((text) =>
        Number(text.replace('inf', 'Infinity')),
      );
      expect([...everyValue(dtype)]).toEqual(expected);
    },
  );

  test.each(['F16', 'BF16'])('every %s code is as in ml_dtypes', (dtype) => {
    const values = everyValue(dtype);
    const bits = new Uint32Array(values.buffer).map((word, code) =>
      Number.isNaN(values[code]) ? 0x7fc00000 : word,
    );
    expect(digest(bits)).toBe(reference[dtype].decoded);
  });

  test.each(['F4', 'F6_E2M3'])('%s can start in the middle of a byte', (dtype) => {
    const { bits, values } = reference[dtype];
    expectValues(decoded(dtype, packedCodes(bits), 9, bits), values.slice(1, 10).map(Number));
  });
});

describe.each(dtypes.filter((dtype) => reference[dtype].rounded))('encoding %s', (dtype) => {
  test('rounds as ml_dtypes does, at and beside every midpoint', () => {
    expect(digest(encoded(dtype, roundingInputs(dtype)))).toBe(reference[dtype].rounded);
  });

  test('keeps NaN, and infinity where the type has it', () => {
    const [plus, minus] = everyValue(dtype).includes(Infinity) ? [Infinity, -Infinity] : [NaN, NaN];
    expect([...decoded(dtype, encoded(dtype, [NaN, Infinity, -Infinity]), 3)]).toEqual([
      NaN,
      plus,
      minus,
    ]);
  });

  test('says when a finite value is too large, or for bfloat16 makes it infinite', () => {
    const [second, largest] = ladderOf(dtype).slice(-2);
    const step = largest - second;
    expect(decoded(dtype, encoded(dtype, [largest + 0.4 * step]), 1)[0]).toBe(largest);
    const beyond = encoded(dtype, [1, -largest - 0.6 * step]);
    expect(beyond && decoded(dtype, beyond, 2)[1]).toBe(dtype === 'BF16' ? -Infinity : undefined);
  });
});

test('the types of quantized codes and scales are not written', () => {
  expect(dtypes.filter((dtype) => !canEncode(dtype))).toEqual([
    'F8_E8M0',
    'F6_E2M3',
    'F6_E3M2',
    'F4',
  ]);
});
