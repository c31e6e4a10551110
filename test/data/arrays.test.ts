import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { openDataset } from '../../src/data/open';
import { refusal } from '../support/engine';
import { tensor, writeSafetensors } from '../support/safetensors';
import { fixture, scratch } from '../support/scratch';
import { contentsOf, imageTarget, port, textTarget } from './targets';

function open(name, ...inputs) {
  return openDataset(fixture('data', name), imageTarget({ inputs }), {});
}

function openTokens(arrays, changes) {
  const path = join(scratch(), 'tokens.safetensors');
  writeSafetensors(
    path,
    Object.fromEntries(
      Object.entries(arrays).map(([name, rows]) => [
        name,
        tensor(rows.flat(), [rows.length, rows[0].length]),
      ]),
    ),
  );
  return openDataset(path, textTarget(changes), {});
}

describe('arrays', () => {
  it.each(['plain.npz', 'compressed.npz', 'fortran.npz', 'big-endian.npz', 'arrays.safetensors'])(
    'are read from %s',
    async (name) => {
      const { x, labels } = await contentsOf(await open(name, port('x', ['n', 2, 3], 'float32')));
      expect(x.flat()).toEqual(Array.from({ length: 24 }, (_, index) => index / 4));
      expect(labels.flat()).toEqual([2, 0, 1, 1]);
    },
  );

  it("feed a model's only input under any name, in its type", async () => {
    const { input } = await contentsOf(
      await open('plain.npz', port('input', [3, 2, 3], 'float16')),
    );
    expect(input[0]).toEqual([0, 0x3400, 0x3800, 0x3a00, 0x3c00, 0x3d00]);
  });

  it.each([
    ['pickled.npz', [port('x', undefined, 'float32')], /pickled Python objects/],
    [
      'plain.npz',
      [port('x', ['n', 3, 2], 'float32')],
      /is 4 × 2 × 3, and the model takes n × 3 × 2/,
    ],
    ['plain.npz', [port('x', undefined)], /has fractions/],
    [
      'plain.npz',
      [port('x', undefined, 'float32'), port('z', ['n'])],
      /no array for the input "z"/,
    ],
  ])('are refused where they do not fit (%#)', async (name, inputs, message) => {
    expect(await refusal(open(name, ...inputs))).toMatch(message);
  });

  const tokens = {
    input_ids: [
      [5, 6, 7],
      [8, 9, 0],
    ],
    attention_mask: [
      [1, 1, 1],
      [1, 1, 0],
    ],
  };

  it('of tokens get next-token labels and the inputs that they lack', async () => {
    const { labels, token_type_ids } = await contentsOf(
      await openTokens(tokens, { task: 'language_model' }),
    );
    expect(labels).toEqual([
      [6, 7, -1],
      [9, -1],
    ]);
    expect(token_type_ids).toEqual([
      [0, 0, 0],
      [0, 0],
    ]);
  });

  it('of tags leave out padding and -100', async () => {
    const dataset = await openTokens(
      {
        ...tokens,
        labels: [
          [-100, 1, 0],
          [0, 1, 1],
        ],
      },
      { task: 'token_classification' },
    );
    const [{ labels }] = dataset.batches([0, 1]);
    expect([...labels]).toEqual([-1, 1, 0, 0, 1, -1]);
  });

  it('of tokens are refused beyond the vocabulary, or padded on the left', async () => {
    expect(await refusal(openTokens(tokens, { config: { vocab_size: 9 } }))).toMatch(
      /Example 2 has the token id 9/,
    );
    expect(
      await refusal(
        openTokens(
          {
            ...tokens,
            attention_mask: [
              [1, 1, 1],
              [0, 1, 1],
            ],
          },
          {},
        ),
      ),
    ).toMatch(/Example 2.*Pad on the right/);
  });
});
