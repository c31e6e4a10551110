// The transformer layers of BERT, ViT and their kin, which differ in names and in where they normalise.
import type { Value } from '../types';
import { ACTIVATIONS, type Activation } from './activations';
import { attend, splitHeads } from './attention';
import { layerNorm, linear } from './layers';
import type { Module } from './module';
import type { Settings } from './settings';

export interface EncoderSizes {
  layers: number;
  width: number;
  heads: number;
  innerWidth: number;
  epsilon: number;
  activation: Activation;
}

/** The modules of one layer. */
export interface EncoderLayout {
  normalise: 'before' | 'after';
  queryKeyValue: string[];
  attentionOutput: string;
  attentionNorm: string;
  expand: string;
  contract: string;
  feedForwardNorm: string;
}

/** From the fields that most configs share. The defaults are those of a base-sized model. */
export function encoderSizes(
  settings: Settings,
  activation = 'gelu',
  epsilon = 1e-12,
): EncoderSizes {
  const width = settings.count('hidden_size', 768);
  return {
    layers: settings.count('num_hidden_layers', 12),
    width,
    heads: settings.divisor('num_attention_heads', 12, width),
    innerWidth: settings.count('intermediate_size', 3072),
    epsilon: settings.number('layer_norm_eps', epsilon),
    activation: settings.choice('hidden_act', ACTIVATIONS, activation),
  };
}

export function encoder(
  stack: Module,
  input: Value,
  layout: EncoderLayout,
  sizes: EncoderSizes,
  { scoreBias, queryKeyValueBias = true }: { scoreBias?: Value; queryKeyValueBias?: boolean } = {},
): Value {
  const { builder } = stack;
  const { width, heads, innerWidth, epsilon, activation } = sizes;
  const headWidth = width / heads;

  function residual(norm: Module, x: Value, branch: (x: Value) => Value): Value {
    if (layout.normalise === 'after')
      return layerNorm(norm, builder.op('Add', [branch(x), x]), width, epsilon);
    return builder.op('Add', [branch(layerNorm(norm, x, width, epsilon)), x]);
  }

  let hidden = input;
  for (let index = 0; index < sizes.layers; index++) {
    const layer = stack.at(index);
    hidden = residual(layer.at(layout.attentionNorm), hidden, (x) => {
      const parts = layout.queryKeyValue.map((name) =>
        splitHeads(
          builder,
          linear(layer.at(name), x, width, width, queryKeyValueBias),
          heads,
          headWidth,
        ),
      );
      return linear(
        layer.at(layout.attentionOutput),
        attend(builder, parts, { heads, headWidth, bias: scoreBias }),
        width,
        width,
      );
    });
    hidden = residual(layer.at(layout.feedForwardNorm), hidden, (x) => {
      const inner = activation(builder, linear(layer.at(layout.expand), x, width, innerWidth));
      return linear(layer.at(layout.contract), inner, innerWidth, width);
    });
  }
  return hidden;
}
