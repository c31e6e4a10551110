import { encoder, encoderSizes, type EncoderLayout } from '../blocks/encoder';
import { classifiesTexts, classify, classifyIfAble, type Family } from '../blocks/heads';
import { embedding, firstToken, layerNorm, linear } from '../blocks/layers';
import type { Module } from '../blocks/module';
import type { Settings } from '../blocks/settings';
import { paddingBias, textInputs, tokenInput, type Text } from '../blocks/text';
import type { Value } from '../types';

const LAYOUT: EncoderLayout = {
  normalise: 'after',
  queryKeyValue: ['attention.self.query', 'attention.self.key', 'attention.self.value'],
  attentionOutput: 'attention.output.dense',
  attentionNorm: 'attention.output.LayerNorm',
  expand: 'intermediate.dense',
  contract: 'output.dense',
  feedForwardNorm: 'output.LayerNorm',
};

/** The embeddings and layers, which RoBERTa shares. */
export function bertBody(
  root: Module,
  settings: Settings,
  text: Text,
  types: Value,
  defaultVocabulary: number,
): { body: Module; hidden: Value; width: number } {
  settings.only('position_embedding_type', 'absolute');
  settings.only('is_decoder', false);
  const { builder } = root;
  const body = root.holding('embeddings.word_embeddings.weight');
  const sizes = encoderSizes(settings);
  const { width } = sizes;
  const lookUp = (table: string, ids: Value, rows: number): Value =>
    embedding(body.at(`embeddings.${table}_embeddings`), ids, rows, width);
  const typed = builder.op('Add', [
    lookUp('word', text.ids, settings.count('vocab_size', defaultVocabulary)),
    lookUp('token_type', types, settings.count('type_vocab_size', 2)),
  ]);
  const placed = builder.op('Add', [
    typed,
    lookUp('position', text.positions, settings.count('max_position_embeddings', 512)),
  ]);
  const embedded = layerNorm(body.at('embeddings.LayerNorm'), placed, width, sizes.epsilon);
  const hidden = encoder(body.at('encoder.layer'), embedded, LAYOUT, sizes, {
    scoreBias: paddingBias(builder, text),
  });
  return { body, hidden, width };
}

/** A Linear and tanh on the first token. */
export function pool(dense: Module, hidden: Value, width: number): Value {
  return dense.builder.op('Tanh', [linear(dense, firstToken(dense.builder, hidden), width, width)]);
}

export const bert: Family = (root, settings) => {
  const text = textInputs(root.builder);
  const { body, hidden, width } = bertBody(
    root,
    settings,
    text,
    tokenInput(root.builder, 'token_type_ids'),
    30_522,
  );
  const head = body.beside('classifier');
  const pooler = body.at('pooler.dense');
  if (head && classifiesTexts(settings, pooler.has('weight')))
    return classify(head, settings, pool(pooler, hidden, width), width);
  return classifyIfAble(body, 'classifier', settings, hidden, width, 'token_classification');
};
