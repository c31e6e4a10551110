import type { GraphBuilder } from '../builder';
import type { Value } from '../types';

export type Activation = (builder: GraphBuilder, x: Value) => Value;

const tanhGelu: Activation = (builder, x) => builder.op('Gelu', [x], { approximate: 'tanh' });
const silu: Activation = (builder, x) => builder.op('Mul', [x, builder.op('Sigmoid', [x])]);

/** By their names in transformers. */
export const ACTIVATIONS = {
  gelu: (builder, x) => builder.op('Gelu', [x]),
  gelu_new: tanhGelu,
  gelu_fast: tanhGelu,
  gelu_pytorch_tanh: tanhGelu,
  quick_gelu: (builder, x) =>
    builder.op('Mul', [x, builder.op('Sigmoid', [builder.op('Mul', [x, builder.float(1.702)])])]),
  relu: (builder, x) => builder.op('Relu', [x]),
  relu6: (builder, x) => builder.op('Clip', [x, builder.float(0), builder.float(6)]),
  silu,
  swish: silu,
  tanh: (builder, x) => builder.op('Tanh', [x]),
} satisfies Record<string, Activation>;
