// CLIP's vision tower, alone or out of a whole CLIP checkpoint.
import { encoder, encoderSizes, type EncoderLayout } from '../blocks/encoder';
import { classify, features, type Family } from '../blocks/heads';
import { patchTokens } from '../blocks/image';
import { firstToken, layerNorm, linear } from '../blocks/layers';

const LAYOUT: EncoderLayout = {
  normalise: 'before',
  queryKeyValue: ['self_attn.q_proj', 'self_attn.k_proj', 'self_attn.v_proj'],
  attentionOutput: 'self_attn.out_proj',
  attentionNorm: 'layer_norm1',
  expand: 'mlp.fc1',
  contract: 'mlp.fc2',
  feedForwardNorm: 'layer_norm2',
};

export const clip: Family = (root, whole) => {
  const { builder } = root;
  const section = ['vision_config_dict', 'vision_config'].find((key) => whole.has(key));
  const settings = section ? whole.section(section) : whole;
  const body = root.holding('embeddings.class_embedding');
  const embeddings = body.at('embeddings');
  const sizes = encoderSizes(settings, 'quick_gelu', 1e-5);
  const { width, epsilon } = sizes;
  const classToken = embeddings.weight('class_embedding', [width]);
  const { tokens, count } = patchTokens(embeddings.at('patch_embedding'), settings, classToken, {
    width,
    defaultPatch: 32,
    bias: false,
  });
  const placed = builder.op('Add', [
    tokens,
    embeddings.weight('position_embedding.weight', [count, width]),
  ]);
  // The checkpoints spell it so.
  const embedded = layerNorm(body.at('pre_layrnorm'), placed, width, epsilon);
  const hidden = encoder(body.at('encoder.layers'), embedded, LAYOUT, sizes);

  const head = body.beside('classifier');
  if (head) {
    const patches = builder.op('Slice', [
      hidden,
      builder.ints([1]),
      builder.ints([count]),
      builder.ints([1]),
    ]);
    return classify(
      head,
      whole,
      builder.op('ReduceMean', [patches, builder.ints([1])], { keepdims: 0 }),
      width,
    );
  }
  const pooled = layerNorm(body.at('post_layernorm'), firstToken(builder, hidden), width, epsilon);
  const projection = body.beside('visual_projection');
  if (!projection) return features(pooled, width, false);
  const [projected] = projection.shapeOf('weight');
  return features(linear(projection, pooled, width, projected, false), projected, false);
};
