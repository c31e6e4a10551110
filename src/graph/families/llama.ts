// Llama, and the families that differ from it only in their attention.
import { ACTIVATIONS } from '../blocks/activations';
import { attend, splitHeads } from '../blocks/attention';
import { decoderHead, type Ending, type Family } from '../blocks/heads';
import { embedding, linear, rmsNorm } from '../blocks/layers';
import type { Module } from '../blocks/module';
import { rotary } from '../blocks/rotary';
import type { Settings } from '../blocks/settings';
import { causalBias, textInputs } from '../blocks/text';
import type { Value } from '../types';

interface Variant {
  queryKeyValueBias?: boolean;
  outputBias?: boolean;
  feedForwardBias?: boolean;
  normalisesHeads?: boolean;
  defaultHeadWidth?: number;
  /** How many tokens a layer sees, if not all. */
  windowOf?: (layer: number) => number | undefined;
}

function decoder(root: Module, settings: Settings, variant: Variant): Ending {
  const { builder } = root;
  const { queryKeyValueBias = false, outputBias = false, feedForwardBias = false } = variant;
  const body = root.holding('embed_tokens.weight');
  const width = settings.count('hidden_size');
  const innerWidth = settings.count('intermediate_size');
  const heads = settings.count('num_attention_heads');
  const keyHeads = settings.divisor('num_key_value_heads', heads, heads);
  const headWidth = settings.count(
    'head_dim',
    variant.defaultHeadWidth ?? Math.floor(width / heads),
  );
  const vocabulary = settings.count('vocab_size');
  const epsilon = settings.number('rms_norm_eps', 1e-6);
  const activation = settings.choice('hidden_act', ACTIVATIONS, 'silu');
  settings.only('is_causal', true);

  const text = textInputs(builder);
  const rotate = rotary(builder, settings, text.positions, headWidth);
  const biasByWindow = new Map<number | undefined, Value>();

  function attention(module: Module, x: Value, window?: number): Value {
    const project = (part: string, count: number): Value =>
      splitHeads(
        builder,
        linear(module.at(`${part}_proj`), x, width, count * headWidth, queryKeyValueBias),
        count,
        headWidth,
      );
    const rotated = (part: string, count: number): Value => {
      const projected = project(part, count);
      return rotate(
        variant.normalisesHeads
          ? rmsNorm(module.at(`${part}_norm`), projected, headWidth, epsilon)
          : projected,
      );
    };
    const bias = biasByWindow.get(window) ?? causalBias(builder, text, window);
    biasByWindow.set(window, bias);
    const parts = [rotated('q', heads), rotated('k', keyHeads), project('v', keyHeads)];
    const mixed = attend(builder, parts, { heads, keyHeads, headWidth, bias });
    return linear(module.at('o_proj'), mixed, heads * headWidth, width, outputBias);
  }

  function feedForward(module: Module, x: Value): Value {
    const [gate, up] = ['gate_proj', 'up_proj'].map((name) =>
      linear(module.at(name), x, width, innerWidth, feedForwardBias),
    );
    const inner = builder.op('Mul', [activation(builder, gate), up]);
    return linear(module.at('down_proj'), inner, innerWidth, width, feedForwardBias);
  }

  let hidden = embedding(body.at('embed_tokens'), text.ids, vocabulary, width);
  for (let index = 0; index < settings.count('num_hidden_layers'); index++) {
    const layer = body.at('layers').at(index);
    const before = rmsNorm(layer.at('input_layernorm'), hidden, width, epsilon);
    hidden = builder.op('Add', [
      attention(layer.at('self_attn'), before, variant.windowOf?.(index)),
      hidden,
    ]);
    const after = rmsNorm(layer.at('post_attention_layernorm'), hidden, width, epsilon);
    hidden = builder.op('Add', [feedForward(layer.at('mlp'), after), hidden]);
  }
  hidden = rmsNorm(body.at('norm'), hidden, width, epsilon);
  const tiedTo = settings.flag('tie_word_embeddings', false) ? body.at('embed_tokens') : undefined;
  return decoderHead(settings, { body, text, hidden, width, vocabulary, tiedTo });
}

function attentionBiases(settings: Settings): Variant {
  const bias = settings.flag('attention_bias', false);
  return { queryKeyValueBias: bias, outputBias: bias };
}

/** `layer_types` says which layers slide; without it, `byDefault` does. */
function windows(settings: Settings, byDefault: (layer: number) => boolean): Variant {
  const types = settings.texts('layer_types');
  const known = ['full_attention', 'sliding_attention'];
  if (types.some((type) => !known.includes(type)))
    throw settings.unsupported('layer_types', known.join(', '));
  if (settings.isNull('sliding_window')) return {};
  const slides = (layer: number): boolean =>
    layer < types.length ? types[layer] === 'sliding_attention' : byDefault(layer);
  return {
    windowOf: (layer) => (slides(layer) ? settings.count('sliding_window', 4096) : undefined),
  };
}

function qwenWindows(settings: Settings): Variant {
  return windows(
    settings,
    (layer) =>
      settings.flag('use_sliding_window', false) &&
      layer >= settings.number('max_window_layers', 28),
  );
}

export const llama: Family = (root, settings) =>
  decoder(root, settings, {
    ...attentionBiases(settings),
    feedForwardBias: settings.flag('mlp_bias', false),
  });

export const mistral: Family = (root, settings) =>
  decoder(
    root,
    settings,
    windows(settings, () => true),
  );

export const qwen2: Family = (root, settings) =>
  decoder(root, settings, { ...qwenWindows(settings), queryKeyValueBias: true });

export const qwen3: Family = (root, settings) =>
  decoder(root, settings, {
    ...qwenWindows(settings),
    ...attentionBiases(settings),
    normalisesHeads: true,
    defaultHeadWidth: 128,
  });
