import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { merge, mergeInto, refusal, stepOf } from '../support/engine';
import { noise } from '../support/numbers';
import { modelFile, modelFolder, readSafetensors, tensor } from '../support/safetensors';
import { readJson, scratch } from '../support/scratch';

const EMBEDDING = 'embeddings.word_embeddings.weight';
const matrix = (...values) => tensor(values, [values.length / 2, 2]);

/** A tiny encoder whose weights are all `shift` above the base's. */
function encoder(shift, prefix = '', [weight, bias] = ['weight', 'bias']) {
  const shifted = (...values) => values.map((value) => value + shift);
  return {
    [prefix + EMBEDDING]: matrix(...shifted(10, 20, 30, 40)),
    [`${prefix}layer.0.dense.weight`]: matrix(...shifted(50, 60, 70, 80)),
    [`${prefix}layer.0.norm.${weight}`]: shifted(90),
    [`${prefix}layer.0.norm.${bias}`]: shifted(5),
  };
}

function plain(tensors) {
  return Object.fromEntries(
    Object.keys(tensors).map((name) => [
      name,
      [...('dtype' in tensors[name] ? tensors[name].values : tensors[name])],
    ]),
  );
}

function summing(base, experts, parameters = {}) {
  const folder = (name, model) => (typeof model === 'string' ? model : modelFolder(name, model));
  return stepOf(
    'task_arithmetic',
    folder('base', base),
    experts.map((model, index) => folder('ab'[index], model)),
    parameters,
  );
}

async function summed(base, experts, parameters = {}) {
  const { report, tensors } = await merge(summing(base, experts, parameters));
  return { report, weights: plain(tensors) };
}

describe('spellings', () => {
  test.each([
    ['', 'bert.'],
    ['bert.', ''],
    ['bert.', 'model.bert.'],
    ['roberta.', '_orig_mod.module.encoder.'],
  ])('the prefix "%s" matches "%s"', async (ours, theirs) => {
    const { weights, report } = await summed(encoder(0, ours), [
      encoder(1, theirs),
      encoder(2, ours),
    ]);
    expect(weights).toEqual(plain(encoder(3, ours)));
    expect(report.experts).toMatchObject([
      { matched: 4, renamed: 4 },
      { matched: 4, renamed: 0 },
    ]);
  });

  test('gamma and beta match weight and bias, either way round', async () => {
    const old = (shift) => encoder(shift, 'bert.', ['gamma', 'beta']);
    expect((await summed(old(0), [encoder(1)])).weights).toEqual(plain(old(1)));
    expect((await summed(encoder(0), [old(1)])).weights).toEqual(plain(encoder(1)));
  });
});

describe('tied embeddings', () => {
  const tied = (shift) => ({ ...encoder(shift), 'lm_head.weight': encoder(shift)[EMBEDDING] });

  test('stay tied when only the base stores both', async () => {
    expect((await summed(tied(0), [encoder(1), tied(2)])).weights).toEqual(plain(tied(3)));
  });

  test('are merged once when only the expert stores both', async () => {
    const { weights, report } = await summed(encoder(0), [tied(1)]);
    expect([weights, report.experts[0].head]).toEqual([plain(encoder(1)), []]);
  });

  test('an untied output matrix does not borrow the embedding', async () => {
    const head = { 'lm_head.weight': matrix(1, 2, 3, 4) };
    expect((await summed({ ...encoder(0), ...head }, [encoder(1)])).weights).toEqual(
      plain({ ...encoder(1), ...head }),
    );
    expect((await summed(encoder(0), [{ ...encoder(1), ...head }])).report.experts[0].head).toEqual(
      ['lm_head.weight'],
    );
  });
});

describe('heads', () => {
  const base = { ...encoder(0), 'cls.bias': [7] };
  const a = { ...encoder(1, 'bert.'), 'classifier.bias': [1, 2] };
  const b = { ...encoder(2, 'bert.'), 'classifier.bias': [3, 4, 5] };

  test('are kept per expert in a single file', async () => {
    const { weights, report } = await summed(base, [a, b]);
    expect(weights).toEqual({
      ...plain(encoder(3)),
      'cls.bias': [7],
      'task_heads.a.classifier.bias': [1, 2],
      'task_heads.b.classifier.bias': [3, 4, 5],
    });
    expect(report.experts[0]).toMatchObject({ head: ['classifier.bias'], absent: ['cls.bias'] });
  });

  test("head= writes that expert's model, and the other heads beside it", async () => {
    const [first, second] = Object.entries({ a, b }).map(([name, tensors]) =>
      modelFolder(name, tensors, { 'config.json': { name } }),
    );
    const { output } = await mergeInto(
      join(scratch(), 'out'),
      summing(base, [first, second], { head: 'b' }),
    );
    const read = (file) => plain(readSafetensors(join(output, file)).tensors);
    expect(read('model.safetensors')).toEqual({
      ...plain(encoder(3, 'bert.')),
      'classifier.bias': [3, 4, 5],
    });
    expect(read('heads/a/head.safetensors')).toEqual({ 'classifier.bias': [1, 2] });
    expect(
      ['config.json', 'heads/a/config.json'].map((file) => readJson(join(output, file)).name),
    ).toEqual(['b', 'a']);
  });

  test('head= keeps the output matrix of an expert that stores a tied copy', async () => {
    const tied = (shift) => ({ ...encoder(shift), 'lm_head.weight': encoder(shift)[EMBEDDING] });
    expect((await summed(encoder(0), [tied(1), encoder(2)], { head: 'a' })).weights).toEqual(
      plain(tied(3)),
    );
  });

  test('heads= keeps apart a module that the base has too', async () => {
    const withHead = { ...encoder(0, 'bert.'), 'classifier.bias': [0, 0] };
    expect(await refusal(summed(withHead, [a, b]))).toMatch(/classifier.bias is 3, not 2.*heads=/);
    expect((await summed(withHead, [a, b], { heads: 'class*' })).weights).toEqual({
      ...plain(encoder(3, 'bert.')),
      'classifier.bias': [0, 0],
      'task_heads.a.classifier.bias': [1, 2],
      'task_heads.b.classifier.bias': [3, 4, 5],
    });
  });

  test('one head does not pass for another', async () => {
    const { report } = await summed({ ...encoder(0), 'score.bias': [0, 0] }, [
      { ...encoder(1), 'classifier.bias': [1, 2] },
    ]);
    expect(report.experts[0]).toMatchObject({ head: ['classifier.bias'], absent: ['score.bias'] });
  });

  test('experts in folders of one name get names of their own', async () => {
    const { report } = await summed(base, [modelFolder('final', a), modelFolder('final', b)]);
    expect(new Set(report.experts.map(({ name }) => name)).size).toBe(2);
  });

  test.each([
    [{ head: 'c' }, /No expert is called "c".*a, b/],
    [{ heads: 'pooler' }, /"pooler" matches no tensor/],
  ])('%j is refused', async (parameters, cause) => {
    expect(await refusal(summed(base, [a, b], parameters))).toMatch(cause);
  });
});

describe('vocabularies', () => {
  const larger = { ...encoder(1), [EMBEDDING]: matrix(11, 21, 31, 41, 7, 8) };
  const smaller = { ...encoder(2), [EMBEDDING]: matrix(12, 22) };

  test("the base's is kept: extra rows go with the head, and missing ones are unchanged", async () => {
    const { weights, report } = await summed(encoder(0), [larger, smaller]);
    expect(weights[EMBEDDING]).toEqual([13, 23, 31, 41]);
    expect(weights[`task_heads.a.${EMBEDDING}.extra_rows`]).toEqual([7, 8]);
    expect(report.warnings).toEqual([
      expect.stringContaining('1 extra rows'),
      expect.stringContaining('1 rows it lacks'),
    ]);
  });

  test('another size is refused on request, with head=, or when the rows are other tokens', async () => {
    const withTokens = (name, tensors, tokens) =>
      modelFolder(name, tensors, { 'vocab.txt': tokens });
    const unrelated = { ...larger, [EMBEDDING]: matrix(40, -30, 20, -10, 7, 8) };
    expect(await refusal(summed(encoder(0), [larger], { vocabulary: 'refuse' }))).toMatch(
      /3 rows.*has 2/,
    );
    expect(await refusal(summed(encoder(0), [larger], { head: 'a' }))).toMatch(
      /another vocabulary size/,
    );
    expect(await refusal(summed(encoder(0), [unrelated]))).toMatch(
      /rows that both have are unrelated/,
    );
    expect(
      await refusal(
        summed(withTokens('base', encoder(0), 'a\nb\n'), [withTokens('a', larger, 'a\nB\nc\n')]),
      ),
    ).toMatch(/tokenizers disagree: row 1/);
  });
});

describe('tensors that are not trained', () => {
  test('integers are copied from the base, with a warning where they differ', async () => {
    const model = (shift, id) => ({ ...encoder(shift), ids: tensor([2 ** 40 + id], [1], 'I64') });
    const { weights, report } = await summed(model(0, 1), [model(1, 2)]);
    expect([weights.ids, report.copied]).toEqual([[2 ** 40 + 1], ['ids']]);
    expect(report.warnings.join()).toMatch(/copied from base: ids/);
  });

  test('running statistics are averaged, so that a variance stays positive', async () => {
    const model = (variance) => ({ ...encoder(0), 'bn.running_var': [variance] });
    expect((await summed(model(10), [model(1), model(3)])).weights['bn.running_var']).toEqual([2]);
  });
});

test('an unrelated expert gets a warning, and a fine-tune none', async () => {
  const base = noise(5000, 1);
  const { report } = await summed({ w: base }, [
    { w: base.map((value) => value * 1.1) },
    { w: noise(5000, 2) },
  ]);
  expect(report.warnings).toEqual([expect.stringMatching(/^b looks unrelated to base/)]);
});

test.each([
  [
    'another shape',
    { 'layer.0.dense.weight': tensor([1, 2, 3, 4], [4, 1]) },
    /layer.0.dense.weight is 4 × 1, not 2 × 2/,
  ],
  [
    'integers for weights',
    { 'layer.0.norm.bias': tensor([1], [1], 'I32') },
    /layer.0.norm.bias is I32, not F32/,
  ],
  [
    'a further layer',
    { 'layer.1.dense.weight': matrix(1, 2, 3, 4) },
    /layers that the other lacks \(layer.1.dense.weight\)/,
  ],
  ['a missing tensor', { 'layer.0.norm.bias': undefined }, /lacks 1 tensor \(layer.0.norm.bias\)/],
  ['quantized weights', { 'layer.0.dense.weight_scale': [1] }, /quantized/],
])('an expert with %s is refused', async (_, edits, cause) => {
  const expert = Object.fromEntries(
    Object.entries({ ...encoder(1), ...edits }).filter(([, entry]) => entry),
  );
  expect(await refusal(summed(encoder(0), [expert]))).toMatch(cause);
});

test('another architecture and a LoRA adapter without its config are refused', async () => {
  expect(await refusal(summed(encoder(0), [{ kernel: [1] }]))).toMatch(
    /None of its tensors \(kernel\)/,
  );
  expect(
    await refusal(summed(encoder(0), [{ 'base_model.model.dense.lora_A.weight': [1] }])),
  ).toMatch(/no adapter_config.json beside it, which a LoRA adapter needs/);
});

describe('Fisher files', () => {
  const frozen = { ...encoder(1), [EMBEDDING]: encoder(0)[EMBEDDING] };
  const withFisher = (expert, fisher) =>
    merge(
      stepOf('fisher_median', modelFile(encoder(0)), [
        { model: modelFile(expert), fisher: modelFile(fisher) },
      ]),
    );

  test('may use another prefix, and leave out frozen tensors only', async () => {
    const fisher = encoder(0, 'bert.');
    delete fisher[`bert.${EMBEDDING}`];
    expect(plain((await withFisher(frozen, fisher)).tensors)).toEqual(plain(frozen));
    expect(await refusal(withFisher(encoder(1), fisher))).toContain(`it lacks ${EMBEDDING}`);
  });

  test('must have the shapes of the model', async () => {
    expect(
      await refusal(withFisher(frozen, { ...encoder(0), 'layer.0.norm.bias': [1, 1] })),
    ).toMatch(/not the Fisher values/);
  });
});
