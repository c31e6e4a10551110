// Ways to damage a sound file, for fast-check to choose among and to shrink.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { InputError } from '../../src/protocol/errors';

const numRuns = Number(process.env.FUZZ_RUNS ?? 80);
const seed = Number(process.env.FUZZ_SEED ?? 1);

/** `work` may succeed or refuse its input; anything else that it throws is a bug. */
export async function survives(work) {
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return undefined;
  }
}

export function property(name, arbitrary, holds, afterwards = () => {}) {
  const check = fc.asyncProperty(arbitrary, async (value) => void (await holds(value)));
  test(
    name,
    () => fc.assert(check, { numRuns, seed }).then(afterwards),
    Math.max(120_000, 1000 * numRuns),
  );
}

/** For damage that is nearly always refused. */
export function fuzzRefusals(name, arbitrary, work) {
  property(name, arbitrary, (value) => survives(() => work(value)));
}

export function fuzz(name, arbitrary, work) {
  let accepted = 0;
  const attempt = (value) =>
    survives(async () => {
      await work(value);
      accepted++;
    });
  // If every input were refused at the door, nothing behind it would have been tried.
  property(name, arbitrary, attempt, () => expect(accepted).toBeGreaterThan(0));
}

const EXTREME_BYTES = [
  [0],
  [0x7f],
  [0x80],
  [0xff],
  [0xff, 0xff, 0xff, 0x7f],
  [0, 0, 0, 0],
  Array(9).fill(0xff),
];
const SIGNS = [
  '"',
  "'",
  ',',
  ';',
  '\t',
  '\n',
  '\r',
  '\0',
  '\\',
  ':',
  ': ',
  '- ',
  '? ',
  '[',
  ']',
  '{',
  '}',
  '#',
  '*a',
  '&a ',
  '<<: ',
  '!!binary ',
  '!!set ',
  '---\n',
  'null',
  'NaN',
  '-1',
  '1e999',
  '__proto__',
  '=1+1',
  '\ufeff',
  '\ud800',
];

function spliced(pieces) {
  const edit = fc.record({
    // Headers come first, so half of the edits go there.
    at: fc.noBias(fc.oneof(fc.nat(200), fc.nat())),
    removed: fc.constantFrom('as many', 'as many', 0, 1, 7, Infinity),
    piece: pieces,
  });
  return fc.array(edit, { minLength: 1, maxLength: 3 }).map((edits) => {
    const apply = (original) =>
      edits.reduce((bytes, { at, removed, piece }) => {
        const start = at % (bytes.length + 1);
        const end = start + (removed === 'as many' ? Buffer.from(piece).length : Number(removed));
        return Buffer.concat([bytes.subarray(0, start), Buffer.from(piece), bytes.subarray(end)]);
      }, Buffer.from(original));
    return Object.assign(apply, { [fc.toStringMethod]: () => JSON.stringify(edits) });
  });
}

/** Each of these gives a function from the sound contents to the damaged ones. */
export const byteDamage = spliced(
  fc.oneof(fc.constantFrom(...EXTREME_BYTES), fc.array(fc.nat(255), { maxLength: 4 })),
);
export const textDamage = spliced(fc.constantFrom(...SIGNS));

const ODD_VALUES = [
  undefined,
  null,
  true,
  0,
  1,
  -1,
  0.5,
  3,
  65_537,
  2 ** 31,
  2 ** 53,
  1e300,
  '',
  'x',
  '..',
  '__proto__',
  'constructor',
  '(a*)*b',
  '\0',
  [],
  [0],
  [-1],
  [[]],
  [null],
  ['x'],
  [2 ** 40, 0],
  {},
  { type: 'x' },
];

function placesIn(value, path = []) {
  // A vocabulary would otherwise draw all the edits.
  const entries = typeof value === 'object' && value ? Object.entries(value) : [];
  return entries
    .slice(0, entries.length > 60 ? 3 : 60)
    .flatMap(([key, inner]) => [[...path, key], ...placesIn(inner, [...path, key])]);
}

export const valueDamage = fc
  .array(fc.tuple(fc.nat(), fc.constantFrom(...ODD_VALUES)), { minLength: 1, maxLength: 2 })
  .map((edits) => {
    let done = [];
    const apply = (original) => {
      const copy = structuredClone(original);
      done = edits.map(([choice, value]) => {
        const places = placesIn(copy);
        const path = places[choice % places.length] ?? ['x'];
        path.slice(0, -1).reduce((outer, key) => outer[key], copy)[path.at(-1)] =
          structuredClone(value);
        return [path.join('.'), value];
      });
      return copy;
    };
    return Object.assign(apply, { [fc.toStringMethod]: () => JSON.stringify(done) });
  });

export function oneOf(items, damage) {
  return fc.tuple(fc.constantFrom(...items), damage);
}
