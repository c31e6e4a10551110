import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { groups } from '../../src/data/batching';
import { refusal } from '../support/engine';
import { QUICK } from '../support/numbers';
import { fixture, readJson, scratch } from '../support/scratch';
import {
  batchesOf,
  contentsOf,
  imageTarget,
  jsonLines,
  openText,
  port,
  textTarget,
  tokenPorts,
} from './targets';

const { texts, pairs, words, cases } = readJson(fixture('data', 'tokens.json'));
const sentences = jsonLines(texts.map((text, index) => ({ text, label: index % 2 })));
const tagger = {
  task: 'token_classification',
  config: { id2label: { 0: 'O', 1: 'B-PER', 2: 'I-PER' } },
};
const gpt2 = {
  task: 'language_model',
  folders: [fixture('data', 'vocabularies', 'gpt2')],
  config: {},
};

describe.each(['vocabularies', 'tokenizers'])('ids from %s', (form) => {
  describe.each(Object.keys(cases))('%s', (name) => {
    const expected = cases[name];
    const read = async (rows, options = {}, changes = {}) =>
      contentsOf(
        await openText(
          'a.jsonl',
          rows,
          textTarget({ folders: [fixture('data', form, name)], ...changes }),
          options,
        ),
      );

    it('equal those of transformers, whole and truncated', async () => {
      expect((await read(sentences)).input_ids).toEqual(expected.ids);
      expect((await read(sentences, { max_length: 7 })).input_ids).toEqual(expected.truncated);
    });

    it('equal them for truncated pairs', async () => {
      const rows = jsonLines(pairs.map(([premise, hypothesis]) => ({ hypothesis, premise })));
      const { input_ids, token_type_ids } = await read(rows, { max_length: 16 });
      expect(input_ids).toEqual(expected.pairIds);
      if (name.endsWith('cased') || name === 'roberta')
        expect(token_type_ids).toEqual(expected.pairTypes);
    });

    it("put each word's tag on its first token", async () => {
      const ner_tags = ['O', 'B-PER', 'I-PER', 'O', 'B-PER', 'I-PER'];
      const { input_ids, labels } = await read(
        jsonLines([{ tokens: words, ner_tags }]),
        {},
        tagger,
      );
      expect(input_ids).toEqual([expected.wordIds]);
      const first = (word, at, all) => (word === null || word === all[at - 1] ? -1 : word % 3);
      expect(labels).toEqual([expected.wordOfToken.map(first)]);
    });
  });
});

describe('text', () => {
  it("is cut at the model's limit, with a note", async () => {
    const dataset = await openText(
      'a.jsonl',
      sentences,
      textTarget({ config: { max_position_embeddings: 7 } }),
    );
    expect((await contentsOf(dataset)).input_ids).toEqual(cases.cased.truncated);
    expect(dataset.notes).toEqual(['Cut 3 examples short at 7 tokens.']);
  });

  it('is a line to an example in a plain file', async () => {
    const dataset = await openText('a.txt', texts.join('\r\n\r\n'));
    expect((await contentsOf(dataset)).input_ids).toEqual(cases.cased.ids);
    expect([dataset.labelled, dataset.describe(3)]).toEqual([false, 'good']);
  });

  it('is cut into windows with next-token labels for a language model', async () => {
    const [ids] = cases.gpt2.ids;
    const length = ids.length - 2;
    const { input_ids, labels } = await contentsOf(
      await openText('a.txt', texts[0], textTarget(gpt2), { max_length: length }),
    );
    expect(input_ids).toEqual([ids.slice(0, length), ids.slice(length)]);
    expect(labels).toEqual([
      [...ids.slice(1, length), -1],
      [ids.at(-1), -1],
    ]);
  });

  it('has lists of words and tags in CSV as pandas writes them', async () => {
    const target = textTarget(tagger);
    const clean = await openText(
      'a.jsonl',
      jsonLines([{ words: ['good', "isn't"], tags: [1, 0] }]),
      target,
    );
    for (const row of [`"['good', ""isn't""]","[1, 0]"`, "good isn't,B-PER O"])
      expect(await contentsOf(await openText('a.csv', `words,tags\n${row}`, target))).toEqual(
        await contentsOf(clean),
      );
  });

  it.each([
    [{ config: { vocab_size: 10 } }, {}, /the id \d+, and the model's vocab_size is 10/],
    [
      { config: { model_type: 'roberta', max_position_embeddings: 10 } },
      { max_length: 9 },
      /from 3 to 8/,
    ],
    [{ folders: [scratch()] }, {}, /no tokenizer.json/],
    [{ inputs: imageTarget().inputs }, {}, /cannot feed the input "pixel_values"/],
    [tagger, {}, /Line 1 has 7 words and 1 tag/],
  ])('is refused where it does not suit the model (%#)', async (changes, options, message) => {
    expect(await refusal(openText('a.jsonl', sentences, textTarget(changes), options))).toMatch(
      message,
    );
  });
});

describe('batches', () => {
  it('hold each example once, within the budget', () => {
    const lengthLists = fc.array(fc.integer({ min: 1, max: 300 }), { maxLength: 200, size: 'max' });
    const property = fc.property(
      lengthLists,
      fc.integer({ min: 1, max: 40 }),
      fc.boolean(),
      (lengths, most, canPad) => {
        const lengthOf = (index) => lengths[index];
        const all = [
          ...groups(
            { inputs: tokenPorts('input_ids') },
            { budget: 256, lengthOf, canPad },
            [...lengths.keys()],
            most,
          ),
        ];
        expect(all.flatMap(({ indices }) => indices).sort((a, b) => a - b)).toEqual([
          ...lengths.keys(),
        ]);
        for (const { indices } of all) {
          const longest = Math.max(...indices.map(lengthOf));
          expect(indices.length).toBeLessThanOrEqual(Math.min(most, Math.max(1, 256 / longest)));
          if (!canPad) expect(Math.min(...indices.map(lengthOf))).toBe(longest);
        }
      },
    );
    fc.assert(property, QUICK);
  });

  it("keep a language model's logits under 256 MB", async () => {
    const target = textTarget({ ...gpt2, config: { vocab_size: 1_000_000 } });
    const batches = await batchesOf(
      await openText('a.txt', texts.join(' ').repeat(9), target, { max_length: 16 }),
    );
    expect(batches[0].feeds.input_ids.shape).toEqual([4, 16]);
  });

  it("fill an input's fixed size, in its type, with rows that do not count", async () => {
    const inputs = ['input_ids', 'attention_mask'].map((name) => port(name, [3, 7], 'int32'));
    const [, last] = await batchesOf(await openText('a.jsonl', sentences, textTarget({ inputs })));
    const ids = cases.cased.ids[3];
    const padded = (values) => Int32Array.from({ length: 7 }, (_, at) => values[at] ?? 0);
    expect([last.indices, [...last.labels], last.feeds.input_ids.shape]).toEqual([
      [3],
      [1, -1, -1],
      [3, 7],
    ]);
    expect(last.feeds.input_ids.data.slice(0, 7)).toEqual(padded(ids));
    expect(last.feeds.attention_mask.data.slice(0, 7)).toEqual(padded(ids.map(() => 1)));
  });

  it('feed positions and an empty cache to an exported decoder', async () => {
    const inputs = [
      ...tokenPorts('input_ids', 'position_ids'),
      port('past_key_values.0.key', ['batch', 2, 'past', 4], 'float16'),
    ];
    const [{ feeds }] = await batchesOf(
      await openText('a.txt', texts[0], textTarget({ ...gpt2, inputs }), { max_length: 3 }),
      2,
    );
    expect(Array.from(feeds.position_ids.data, Number)).toEqual([0, 1, 2, 0, 1, 2]);
    expect(feeds['past_key_values.0.key']).toEqual({
      type: 'float16',
      shape: [2, 2, 0, 4],
      data: new Uint16Array(),
    });
  });
});
