import { ACTIVATIONS } from '../blocks/activations';
import { encoder, type EncoderLayout, type EncoderSizes } from '../blocks/encoder';
import { classifiesTexts, classify, classifyIfAble, type Family } from '../blocks/heads';
import { embedding, firstToken, layerNorm, linear } from '../blocks/layers';
import { paddingBias, textInputs } from '../blocks/text';

const LAYOUT: EncoderLayout = {
  normalise: 'after',
  queryKeyValue: ['attention.q_lin', 'attention.k_lin', 'attention.v_lin'],
  attentionOutput: 'attention.out_lin',
  attentionNorm: 'sa_layer_norm',
  expand: 'ffn.lin1',
  contract: 'ffn.lin2',
  feedForwardNorm: 'output_layer_norm',
};

export const distilbert: Family = (root, settings) => {
  const { builder } = root;
  const body = root.holding('embeddings.word_embeddings.weight');
  const width = settings.count('dim', 768);
  const sizes: EncoderSizes = {
    layers: settings.count('n_layers', 6),
    width,
    heads: settings.divisor('n_heads', 12, width),
    innerWidth: settings.count('hidden_dim', 3072),
    epsilon: 1e-12,
    activation: settings.choice('activation', ACTIVATIONS, 'gelu'),
  };
  const text = textInputs(builder);
  const placed = builder.op('Add', [
    embedding(
      body.at('embeddings.word_embeddings'),
      text.ids,
      settings.count('vocab_size', 30_522),
      width,
    ),
    embedding(
      body.at('embeddings.position_embeddings'),
      text.positions,
      settings.count('max_position_embeddings', 512),
      width,
    ),
  ]);
  const embedded = layerNorm(body.at('embeddings.LayerNorm'), placed, width, sizes.epsilon);
  const hidden = encoder(body.at('transformer.layer'), embedded, LAYOUT, sizes, {
    scoreBias: paddingBias(builder, text),
  });

  const head = body.beside('classifier');
  if (head && classifiesTexts(settings, body.beside('pre_classifier') !== undefined)) {
    const pooled = linear(body.head('pre_classifier'), firstToken(builder, hidden), width, width);
    return classify(head, settings, builder.op('Relu', [pooled]), width);
  }
  return classifyIfAble(body, 'classifier', settings, hidden, width, 'token_classification');
};
