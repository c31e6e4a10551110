// Layers on the last axis of [batch, tokens, width] or [batch, width].
import type { GraphBuilder } from '../builder';
import type { Value } from '../types';
import type { Module } from './module';

function withBias(module: Module, x: Value, width: number): Value {
  return module.builder.op('Add', [x, module.weight('bias', [width])]);
}

/** PyTorch's Linear, whose weight is [outputs, inputs]. */
export function linear(
  module: Module,
  x: Value,
  inputs: number,
  outputs: number,
  bias = true,
): Value {
  const { builder } = module;
  const matrix = builder.op('Transpose', [module.weight('weight', [outputs, inputs])], {
    perm: [1, 0],
  });
  const product = builder.op('MatMul', [x, matrix]);
  return bias ? withBias(module, product, outputs) : product;
}

/** GPT-2's Conv1D: a Linear whose weight is [inputs, outputs]. */
export function transposedLinear(module: Module, x: Value, inputs: number, outputs: number): Value {
  return withBias(
    module,
    module.builder.op('MatMul', [x, module.weight('weight', [inputs, outputs])]),
    outputs,
  );
}

export function embedding(module: Module, ids: Value, rows: number, width: number): Value {
  return module.builder.op('Gather', [module.weight('weight', [rows, width]), ids]);
}

export function layerNorm(module: Module, x: Value, width: number, epsilon: number): Value {
  const inputs = [x, module.weight('weight', [width]), module.weight('bias', [width])];
  return module.builder.op('LayerNormalization', inputs, { axis: -1, epsilon: { float: epsilon } });
}

/** In the form that onnxruntime fuses into one kernel. */
export function rmsNorm(module: Module, x: Value, width: number, epsilon: number): Value {
  const { builder } = module;
  const meanSquare = builder.op('ReduceMean', [
    builder.op('Pow', [x, builder.float(2)]),
    builder.ints([-1]),
  ]);
  const size = builder.op('Sqrt', [builder.op('Add', [meanSquare, builder.float(epsilon)])]);
  return builder.op('Mul', [builder.op('Div', [x, size]), module.weight('weight', [width])]);
}

export function firstToken(builder: GraphBuilder, x: Value): Value {
  return builder.op('Gather', [x, builder.int(0)], { axis: 1 });
}
