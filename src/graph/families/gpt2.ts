import { ACTIVATIONS } from '../blocks/activations';
import { attend, splitHeads } from '../blocks/attention';
import { decoderHead, type Family } from '../blocks/heads';
import { embedding, layerNorm, transposedLinear } from '../blocks/layers';
import { causalBias, textInputs } from '../blocks/text';

export const gpt2: Family = (root, settings) => {
  const { builder } = root;
  const body = root.holding('wte.weight');
  const width = settings.count('n_embd', 768);
  const innerWidth = settings.count('n_inner', 4 * width);
  const heads = settings.divisor('n_head', 12, width);
  const headWidth = width / heads;
  const vocabulary = settings.count('vocab_size', 50_257);
  const epsilon = settings.number('layer_norm_epsilon', 1e-5);
  const activation = settings.choice('activation_function', ACTIVATIONS, 'gelu_new');
  const firstScale = settings.flag('scale_attn_weights', true) ? headWidth ** -0.5 : 1;
  const scaleFalls = settings.flag('scale_attn_by_inverse_layer_idx', false);

  const text = textInputs(builder);
  const bias = causalBias(builder, text);
  let hidden = builder.op('Add', [
    embedding(body.at('wte'), text.ids, vocabulary, width),
    embedding(body.at('wpe'), text.positions, settings.count('n_positions', 1024), width),
  ]);
  for (let index = 0; index < settings.count('n_layer', 12); index++) {
    const layer = body.at('h').at(index);
    const joined = transposedLinear(
      layer.at('attn.c_attn'),
      layerNorm(layer.at('ln_1'), hidden, width, epsilon),
      width,
      3 * width,
    );
    const parts = builder
      .opWithOutputs('Split', [joined, builder.ints([width, width, width])], 3, { axis: 2 })
      .map((part) => splitHeads(builder, part, heads, headWidth));
    const scale = scaleFalls ? firstScale / (index + 1) : firstScale;
    const mixed = attend(builder, parts, { heads, headWidth, scale, bias });
    hidden = builder.op('Add', [
      transposedLinear(layer.at('attn.c_proj'), mixed, width, width),
      hidden,
    ]);

    const inner = transposedLinear(
      layer.at('mlp.c_fc'),
      layerNorm(layer.at('ln_2'), hidden, width, epsilon),
      width,
      innerWidth,
    );
    hidden = builder.op('Add', [
      transposedLinear(layer.at('mlp.c_proj'), activation(builder, inner), innerWidth, width),
      hidden,
    ]);
  }
  hidden = layerNorm(body.at('ln_f'), hidden, width, epsilon);
  const tiedTo = settings.flag('tie_word_embeddings', true) ? body.at('wte') : undefined;
  return decoderHead(settings, { body, text, hidden, width, vocabulary, tiedTo });
};
