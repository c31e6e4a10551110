import { encoder, encoderSizes, type EncoderLayout } from '../blocks/encoder';
import { classify, features, type Family } from '../blocks/heads';
import { patchTokens } from '../blocks/image';
import { firstToken, layerNorm } from '../blocks/layers';

const LAYOUT: EncoderLayout = {
  normalise: 'before',
  queryKeyValue: ['query', 'key', 'value'].map((part) => `attention.attention.${part}`),
  attentionOutput: 'attention.output.dense',
  attentionNorm: 'layernorm_before',
  expand: 'intermediate.dense',
  contract: 'output.dense',
  feedForwardNorm: 'layernorm_after',
};

export const vit: Family = (root, settings) => {
  const { builder } = root;
  const body = root.holding('embeddings.cls_token');
  const embeddings = body.at('embeddings');
  const sizes = encoderSizes(settings);
  const { width } = sizes;
  const classToken = embeddings.weight('cls_token', [1, 1, width]);
  const { tokens, count } = patchTokens(
    embeddings.at('patch_embeddings.projection'),
    settings,
    classToken,
    { width, defaultPatch: 16, bias: true },
  );
  const placed = builder.op('Add', [
    tokens,
    embeddings.weight('position_embeddings', [1, count, width]),
  ]);
  const encoded = encoder(body.at('encoder.layer'), placed, LAYOUT, sizes, {
    queryKeyValueBias: settings.flag('qkv_bias', true),
  });
  const hidden = layerNorm(body.at('layernorm'), encoded, width, sizes.epsilon);
  const head = body.beside('classifier');
  return head
    ? classify(head, settings, firstToken(builder, hidden), width)
    : features(hidden, width, true);
};
