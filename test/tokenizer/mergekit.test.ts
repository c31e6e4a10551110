import { join } from 'node:path';
import { Tokenizer } from '@huggingface/tokenizers';
import { beforeAll, expect, test } from 'vitest';
import { readRecipe } from '../../src/jobs/recipe/read';
import { runRecipe } from '../../src/jobs/run';
import { context } from '../support/engine';
import { expectValues } from '../support/numbers';
import { readSafetensors } from '../support/safetensors';
import { fixture, listing, readJson, scratch } from '../support/scratch';

const expected = readJson(fixture('tokenizers', 'expected.json'));
const outputs = scratch();
const reports = {};

const fileOf = (name, file) => readJson(join(outputs, name, file));
const tokenizerOf = (name) => new Tokenizer(fileOf(name, 'tokenizer.json'), {});

beforeAll(async () => {
  for (const name of Object.keys(expected)) {
    const recipe = readRecipe(fixture('tokenizers', `${name}.yml`));
    reports[name] = await runRecipe({ recipe, out: join(outputs, name), force: false }, context);
  }
});

test.each(Object.keys(expected))("%s gives each token mergekit's row", (name) => {
  const { tensors } = readSafetensors(join(outputs, name, 'model.safetensors'));
  const tokenizer = tokenizerOf(name);
  for (const [tensor, rows] of Object.entries<Record<string, number[]>>(expected[name])) {
    const { shape, values } = tensors[tensor];
    expect(shape[0]).toBe('' in rows ? 24 : Object.keys(rows).length);
    expect(fileOf(name, 'config.json').vocab_size).toBe(shape[0]);
    for (const [token, row] of Object.entries(rows)) {
      const id = token === '' ? shape[0] - 1 : tokenizer.token_to_id(token);
      expectValues(values.slice(id * row.length, (id + 1) * row.length), row, 1e-5);
    }
  }
});

test("a union keeps the base's ids, then has ordinary tokens, then added ones", () => {
  const { model, added_tokens: added } = fileOf('union', 'tokenizer.json');
  expect(Object.keys(model.vocab).slice(9)).toEqual([
    'Ġc',
    'at',
    '<s>',
    '</s>',
    'Ġsee',
    'Ġse',
    'Ġs',
  ]);
  expect(added.map(({ id, content }) => `${id}${content}`)).toEqual([
    '11<s>',
    '12</s>',
    '16<user>',
    '17<end>',
  ]);
  const described = fileOf('union', 'tokenizer_config.json').added_tokens_decoder;
  expect(described[17]).toMatchObject({ content: '<end>', special: true, normalized: false });
});

test.each([
  ['union', 'the cat see<end>', ['<s>', 'the', 'Ġc', 'at', 'Ġsee', '<end>']],
  ['unigram', 'the cat see', ['<s>', '▁the', '▁cat', '▁see']],
  ['wordpiece', 'The cats seeing', ['[CLS]', 'the', 'cat', '##s', 'see', '##ing', '[SEP]']],
])('the %s tokenizer uses the tokens of every model', (name, text, tokens) => {
  expect(tokenizerOf(name).encode(text).tokens).toEqual(tokens);
});

test('a vocab.txt that no longer holds is left out', () => {
  expect(listing(join(outputs, 'wordpiece'))).not.toContain('vocab.txt');
});

test("the configs take the source's special tokens, and the old end still stops generation", () => {
  expect(fileOf('model', 'config.json')).toMatchObject({ bos_token_id: 13, eos_token_id: 14 });
  expect(fileOf('outsider', 'config.json').eos_token_id).toBe(14);
  expect(fileOf('outsider', 'generation_config.json').eos_token_id).toEqual([14, 12]);
  expect(reports['outsider'].warnings.join()).toContain(
    '1 token ("<user>"), so those rows are zero',
  );
});

test('the head is tied only if it is in every model', () => {
  expect(fileOf('tied-base', 'config.json').tie_word_embeddings).toBe(false);
  expect(fileOf('unigram', 'config.json').tie_word_embeddings).toBe(true);
});
