import { describe, expect, it } from 'vitest';
import { intTensor } from '../../src/graph/builder';
import { buildNetwork, canBuild } from '../../src/graph/families';
import { InputError } from '../../src/protocol/errors';
import { expectValues } from '../support/numbers';
import { tensor } from '../support/safetensors';
import { expectReference, mapValues, open, readCases, renamed, run, tensorsOf } from './cases';

const cases = readCases('cases');

async function expectMatch(reference, tensors = tensorsOf(reference), config = reference.config) {
  const checkpoint = await open(tensors, config);
  expect(canBuild(checkpoint)).toBe(true);
  const { graph, task } = buildNetwork(checkpoint);
  expect(task).toBe(reference.task);
  expect(graph.outputs[0].name).toBe(task === 'features' ? 'features' : 'logits');
  await expectReference(graph, checkpoint, reference);
}

describe('a built graph gives what PyTorch gives', () => {
  it.each(Object.keys(cases))('%s', (name) => expectMatch(cases[name]));

  it.each(['RobertaForSequenceClassification', 'Qwen3ForSequenceClassification'])(
    'for one text without its padding: %s',
    async (name) => {
      const reference = cases[name];
      const checkpoint = await open(tensorsOf(reference), reference.config);
      const second = mapValues(reference.inputs, ({ values }) =>
        intTensor(values.slice(9, 15), [1, 6]),
      );
      const { data } = await run(buildNetwork(checkpoint).graph, checkpoint, second);
      expectValues(data, reference.output.slice(3, 6), 1e-4);
    },
  );
});

describe('names', () => {
  it.each([
    ['BertForSequenceClassification', /^bert\./, ''],
    ['BertForSequenceClassification', /^/, 'module.'],
    ['BertModel', /^/, '0.auto_model.'],
    ['GPT2LMHeadModel', /^transformer\./, ''],
    ['LlamaForCausalLM', /^/, '_orig_mod.'],
    ['timm resnet', /^/, 'timm_model.'],
  ])('%s with %s as "%s"', (name, from, to) =>
    expectMatch(
      cases[name],
      renamed(tensorsOf(cases[name]), (key) => key.replace(from, to)),
    ),
  );

  it('takes gamma and beta, and passes over what it does not need', () => {
    const reference = cases.BertForTokenClassification;
    const tensors = renamed(tensorsOf(reference), (name) =>
      name.replace('Norm.weight', 'Norm.gamma').replace('Norm.bias', 'Norm.beta'),
    );
    return expectMatch(reference, {
      ...tensors,
      'bert.embeddings.position_ids': tensor([0, 1], [1, 2], 'I64'),
      'bert.pooler.dense.weight': tensor([1]),
    });
  });
});

describe('heads', () => {
  const classifiers = Object.keys(cases).filter((name) =>
    /^(Bert|Roberta|DistilBert|GPT2|Llama)(For.*Classification|ForCausalLM|LMHeadModel)$/.test(
      name,
    ),
  );

  it.each(classifiers)('are told by their tensors where the config names none: %s', (name) =>
    expectMatch(cases[name], undefined, {
      ...cases[name].config,
      architectures: undefined,
      id2label: undefined,
    }),
  );

  it('give way to features where the checkpoint holds only the body', () =>
    expectMatch(cases.BertModel, undefined, cases.BertForSequenceClassification.config));

  it('use a stored output matrix under a config that ties it', () =>
    expectMatch(cases.LlamaForCausalLM, undefined, {
      ...cases.LlamaForCausalLM.config,
      tie_word_embeddings: true,
    }));
});

describe('refusals', () => {
  async function refusal(name, edits, changes = {}) {
    const tensors = Object.entries({ ...tensorsOf(cases[name]), ...changes }).filter(
      ([, value]) => value,
    );
    const checkpoint = await open(
      Object.fromEntries(tensors),
      edits && { ...cases[name].config, ...edits },
    );
    expect(() => buildNetwork(checkpoint)).toThrow(InputError);
    return () => buildNetwork(checkpoint);
  }

  it.each([
    ['BertModel', { model_type: 'deberta' }, /"deberta".*bert, roberta.*mobilenet_v2/],
    ['BertModel', { model_type: undefined }, /no model_type/],
    ['BertModel', undefined, /no readable config\.json/],
    ['BertModel', { position_embedding_type: 'relative_key' }, /"relative_key".*absolute/],
    ['BertModel', { is_decoder: true }, /is_decoder/],
    ['BertModel', { hidden_act: 'constructor' }, /hidden_act.*gelu, gelu_new/],
    ['LlamaModel', { rope_scaling: { type: 'longrope' } }, /rope_scaling\.type.*llama3, yarn/],
    ['LlamaModel', { partial_rotary_factor: 0.5 }, /partial_rotary_factor/],
    ['Qwen2Model', { layer_types: ['chunked_attention'] }, /layer_types/],
    ['timm resnet', { architecture: 'resnet50d' }, /"resnet50d"/],
    ['timm resnet', { global_pool: 'max' }, /global_pool/],
    ['timm resnet', { model_args: { output_stride: 8 } }, /model_args\.output_stride/],
  ])('of %s with %j point to an export', async (name, edits, message) => {
    const build = await refusal(name, edits);
    expect(build).toThrow(message);
    expect(build).toThrow('--set graph=FILE.onnx');
  });

  it.each([
    [
      'BertModel',
      { num_hidden_layers: 3 },
      {},
      '"encoder.layer.2.attention.self.query.weight", which is missing',
    ],
    [
      'BertModel',
      { vocab_size: 21 },
      {},
      'word_embeddings.weight" has the shape [20, 16], but the config calls for [21, 16]',
    ],
    ['BertModel', { hidden_size: '16' }, {}, 'hidden_size is "16", but it must be a whole number'],
    ['BertModel', { num_attention_heads: 5 }, {}, 'a divisor of 16'],
    ['BertModel', { quantization_config: {} }, {}, 'is quantized'],
    ['BertModel', { model_type: 'gpt2' }, {}, '"wte.weight", which is missing'],
    [
      'BertForTokenClassification',
      { id2label: { 0: 'a' } },
      {},
      '"classifier.weight" has the shape [3, 16]',
    ],
    [
      'BertForTokenClassification',
      {},
      { 'classifier.bias': undefined },
      '"classifier.bias", which is missing',
    ],
    [
      'BertForTokenClassification',
      {},
      { 'classifier.bias': tensor([1, 2, 3], [3], 'I32') },
      'is I32',
    ],
    ['LlamaForCausalLM', {}, { 'lm_head.weight': undefined }, '"lm_head.weight", which is missing'],
  ])('of %s with %j and %j name the cause', async (name, edits, changes, message) => {
    expect(await refusal(name, edits, changes)).toThrow(message);
  });

  it('are foreseen by canBuild for an unknown family', async () => {
    expect(canBuild(await open({ weight: [1] }, { model_type: 't5' }))).toBe(false);
    expect(canBuild(await open({ weight: [1] }))).toBe(false);
  });
});
