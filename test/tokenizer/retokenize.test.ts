import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { retokenize } from '../../src/jobs/merge/tokenizer';
import { CHAT_TEMPLATES } from '../../src/jobs/merge/tokenizer/templates';
import { openModels } from '../../src/jobs/models';
import { copySideFiles, writeConfig } from '../../src/jobs/sideFiles';
import { refusal, valuesOf } from '../support/engine';
import { modelFolder, tensor } from '../support/safetensors';
import { fixture, listing, readJson, scratch, writeFile } from '../support/scratch';

const UNION = { tokenizer: { source: 'union' } };
const column = (values) => tensor(values, [values.length, 1]);

/** A model of width 1 with the older files of a byte-pair tokenizer. */
function model(name, tokens: string, rows, files = {}, tensors = {}) {
  const vocabulary = Object.fromEntries(tokens.split(' ').map((token, id) => [token, id]));
  return modelFolder(
    name,
    { 'wte.weight': column(rows), ...tensors },
    { 'vocab.json': vocabulary, 'merges.txt': '#version: 0.2\n', ...files },
  );
}

/** The first model is the base. */
async function apply(settings, ...paths) {
  const [base, ...experts] = await openModels(paths);
  const result = await retokenize(settings, base, experts);
  const out = scratch();
  copySideFiles(base, out);
  writeConfig(base, result.configEdits, out);
  result.write(out);
  return {
    ...result,
    out,
    json: (name) => readJson(join(out, name)),
    text: (name) => readFileSync(join(out, name), 'utf8'),
    rows: (name = 'wte.weight') =>
      [base, ...experts].map((one) => valuesOf((result.views.get(one) ?? one).byName.get(name))),
  };
}

describe('views', () => {
  test('models that already agree are used as they are, with their files', async () => {
    const { views, out } = await apply(UNION, model('a', 'x y', [1, 2]), model('b', 'x y', [3, 4]));
    expect(views.size).toBe(0);
    expect(listing(out)).toEqual(['config.json', 'merges.txt', 'vocab.json']);
  });

  test("a missing row is the base's, else the mean, and the chart counts them", async () => {
    const models = [
      model('a', 'x y', [1, 2, 99]),
      model('b', 'z x', [3, 4]),
      model('c', 'z y w', [5, 6, 7]),
    ];
    const { rows, charts } = await apply(UNION, ...models);
    expect(rows()).toEqual([
      [1, 2, 4, 7],
      [4, 2, 3, 7],
      [1, 6, 5, 7],
    ]);
    const counts = [
      [2, 0, 1, 1, 0],
      [0, 2, 2, 0, 0],
      [1, 2, 1, 0, 0],
    ];
    expect(charts).toMatchObject([{ cells: counts.map((row) => row.map((value) => ({ value }))) }]);
  });

  test('a head is matched along its own axis, and padded with its mean', async () => {
    const head = (values) => ({ 'lm_head.weight': tensor(values, [3, 2]) });
    const { rows } = await apply(
      { tokenizer: { source: 'base', pad_to_multiple_of: 3 } },
      model('a', 'x y', [1, 3], {}, head([1, 3, 5, 7, 0, 0])),
      model('b', 'y x', [2, 4], {}, head([2, 4, 6, 8, 0, 2])),
    );
    expect(rows('lm_head.weight')).toEqual([
      [1, 3, 2, 5, 7, 6, 0, 0, 0],
      [4, 2, 3, 8, 6, 7, 2, 0, 1],
    ]);
  });

  test('a tensor that only has as many rows as there are tokens is left alone', async () => {
    const other = (name, tokens) =>
      model(
        name,
        tokens,
        [1, 2],
        { 'config.json': { n_positions: 2 } },
        { 'wpe.weight': column([5, 6]) },
      );
    const { rows } = await apply(UNION, other('a', 'x y'), other('b', 'y z'));
    expect(rows('wpe.weight')).toEqual([
      [5, 6],
      [5, 6],
    ]);
  });

  test('a stored copy of a tied head follows the embedding', async () => {
    const tied = model('a', 'x', [1], {}, { 'lm_head.weight': column([1]) });
    const other = model('b', 'y x', [2, 3], {}, { 'lm_head.weight': column([2, 3]) });
    const { rows, configEdits } = await apply(UNION, tied, other);
    expect(rows('lm_head.weight')).toEqual([
      [1, 2],
      [3, 2],
    ]);
    expect(configEdits).toEqual({});
  });

  test('a model that is not merged can give a row, and a bare tokenizer the tokens', async () => {
    const lender = model('lender', 'z', [8]);
    const source = scratch();
    writeFile(join(source, 'vocab.txt'), '[UNK]\n[CLS]\n[SEP]\nz\nx\n');
    const settings = { tokenizer: { source, tokens: { z: { source: lender } } } };
    const { rows, inputs, out, warnings } = await apply(settings, model('a', 'x', [1]));
    expect(rows()).toEqual([[0, 0, 0, 8, 1]]);
    expect(listing(out)).toEqual(['config.json', 'vocab.txt']);
    expect(inputs).toEqual(
      expect.arrayContaining([join(lender, 'model.safetensors'), join(source, 'vocab.txt')]),
    );
    expect(warnings[0]).toContain("byte-level BPE, and the output's is WordPiece");
  });
});

describe('files', () => {
  test('added tokens keep the older files true, and new pieces end them', async () => {
    const base = model('a', 'x y', [1, 2]);
    const added = await apply(
      UNION,
      base,
      model('b', 'x y', [1, 2, 3], { 'added_tokens.json': { '<t>': 2 } }),
    );
    expect(added.json('added_tokens.json')).toEqual({ '<t>': 2 });
    expect(added.json('vocab.json')).toEqual({ x: 0, y: 1 });
    const wider = await apply(
      UNION,
      base,
      model('c', 'x y xy', [1, 2, 3], { 'merges.txt': 'x y\n' }),
    );
    expect(listing(wider.out)).toEqual(['config.json', 'tokenizer.json', 'tokenizer_config.json']);
    expect(wider.json('tokenizer.json').model).toMatchObject({ vocab: { xy: 2 }, merges: ['x y'] });
  });

  test('a token without a row is dropped wherever it is named', async () => {
    const named = { pad_token: '<pad>', eos_token: 'y' };
    const files = { 'tokenizer_config.json': named, 'special_tokens_map.json': named };
    const { json, warnings } = await apply(UNION, model('a', 'x y', [1, 2], files));
    expect(json('tokenizer_config.json')).toMatchObject({ pad_token: null, eos_token: 'y' });
    expect(json('special_tokens_map.json')).toEqual({ eos_token: 'y' });
    expect(warnings).toEqual(['a has no rows for 1 token ("<pad>") of its tokenizer.']);
  });

  test("a gap in the ids is closed, also in the post-processor's", async () => {
    const definition = {
      model: { type: 'WordPiece', vocab: { x: 0, '[CLS]': 2, '[SEP]': 3 } },
      post_processor: { type: 'BertProcessing', cls: ['[CLS]', 2], sep: ['[SEP]', 3] },
    };
    const { json, rows } = await apply(
      UNION,
      model('a', 'x', [1, 2, 3, 4], { 'tokenizer.json': definition }),
    );
    expect(rows()).toEqual([[1, 3, 4]]);
    expect(json('tokenizer.json').post_processor).toMatchObject({
      cls: ['[CLS]', 1],
      sep: ['[SEP]', 2],
    });
  });

  test('nested sizes and ids follow, and other numbers keep their spelling', async () => {
    const config = `{"image_token_index": 0, "vision_config": {"vocab_size": 3},
      "text_config": {"vocab_size": 3, "rope_theta": 10.0, "eos_token_id": [1, 2], "pad_token_id": 2}}`;
    const generation = { suppress_tokens: [0, 2], bad_words_ids: [[0, 1], [2]] };
    const base = model('a', 'x y z', [1, 2, 3], {
      'config.json': config,
      'generation_config.json': generation,
    });
    const source = model('b', 'y x', [1, 2]);
    const { json, text, warnings } = await apply({ tokenizer: { source } }, base, source);
    expect(json('config.json')).toEqual({
      image_token_index: 1,
      vision_config: { vocab_size: 3 },
      text_config: { vocab_size: 2, rope_theta: 10, eos_token_id: [0], pad_token_id: null },
    });
    expect(text('config.json')).toContain('10.0');
    expect(json('generation_config.json')).toEqual({
      suppress_tokens: [1],
      bad_words_ids: [[1, 0]],
    });
    expect(warnings).toEqual(['pad_token_id in config.json is unset: the output lacks its token.']);
  });

  test("another kind of model's tokenizer names its class", async () => {
    const source = model('b', 'x', [1], { 'config.json': { model_type: 'gpt2' } });
    const base = model('a', 'x', [1], { 'config.json': { model_type: 'gpt_neox' } });
    const { json } = await apply({ tokenizer: { source } }, base);
    expect(json('tokenizer_config.json').tokenizer_class).toBe('GPT2Tokenizer');
  });
});

describe('chat templates', () => {
  const chatting = (files) => model('m', 'x', [1], files);

  test('auto takes the commonest, wherever it is stored', async () => {
    const { text, json, out } = await apply(
      { chat_template: 'auto' },
      chatting({ 'chat_template.json': { chat_template: '{{ a }}' } }),
      chatting({ 'chat_template.jinja': '{{ b }}\n' }),
      chatting({
        'tokenizer_config.json': { chat_template: [{ name: 'default', template: '{{ b }}' }] },
      }),
    );
    expect(text('chat_template.jinja')).toBe('{{ b }}');
    expect(json('tokenizer_config.json')).toEqual({ chat_template: '{{ b }}' });
    expect(listing(out)).not.toContain('chat_template.json');
  });

  test('auto warns if there is none', async () => {
    const { warnings } = await apply({ chat_template: 'auto' }, chatting({}));
    expect(warnings.join()).toContain('none of the models has a chat template');
  });

  test.each([
    ['chatml', CHAT_TEMPLATES.get('chatml')],
    ['{{ 1.0 }} "\\n"', '{{ 1.0 }} "\\n"'],
  ])('%s is stored beside a new tokenizer', async (given, stored) => {
    const { json } = await apply(
      { ...UNION, chat_template: given },
      chatting({}),
      model('b', 'y', [1]),
    );
    expect(json('tokenizer_config.json').chat_template).toBe(stored);
  });
});

describe('refusals', () => {
  const base = model('a', 'x y', [1, 2]);
  const sourced = (source) => ({ tokenizer: { source: 'base', tokens: { z: { source } } } });
  const broken = (splitter) => model('b', 'x', [1], { 'tokenizer.json': { model: splitter } });

  test.each([
    ['Did you mean "llama3"?', { chat_template: 'lama3' }, base],
    ['It has no tokenizer.json', UNION, modelFolder('b', { 'wte.weight': column([1]) })],
    ['It has no token embedding', UNION, modelFolder('b', { w: [1] })],
    ['it has no vocabulary', UNION, broken({})],
    ['is not a pair of tokens', UNION, broken({ vocab: { x: 0 }, merges: ['x'] })],
    ['there is no union of the two', UNION, fixture('tokenizers', 'unigram-a')],
    ['Use models of one width', UNION, fixture('tokenizers', 'base')],
    ['a has no row for "z"', sourced(base), base],
    ['a has no row 2', sourced({ kind: 'model_token', model: base, token_id: 2 }), base],
    ['either token or token_id', sourced({ kind: 'model_token', model: base }), base],
    ['not a whole number above 0', { tokenizer: { source: 'base', pad_to_multiple_of: 0 } }, base],
  ])('%s', async (message, settings, expert) => {
    expect(await refusal(apply(settings, base, expert))).toContain(message);
  });
});
