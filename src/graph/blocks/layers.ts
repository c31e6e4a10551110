// Layers on the last axis of [batch, tokens, width] or [batch, width].
import type { GraphBuilder } from '../builder';
import type { Value } from '../types';
import type { Module } from './module';

/**
 * Gemm on the rows of `x`. It reads a matrix either way round, where MatMul would have the runtime
 * transpose a copy each time a model is loaded.
 */
function dense(
  module: Module,
  x: Value,
  inputs: number,
  outputs: number,
  { bias, outputsFirst }: { bias: boolean; outputsFirst: boolean },
): Value {
  const { builder } = module;
  const operands = [
    builder.op('Reshape', [x, builder.ints([-1, inputs])]),
    module.weight('weight', outputsFirst ? [outputs, inputs] : [inputs, outputs]),
  ];
  if (bias) operands.push(module.weight('bias', [outputs]));
  const rows = builder.op('Gemm', operands, { transB: Number(outputsFirst) });
  const leading = builder.op('Shape', [x], { end: -1 });
  return builder.op('Reshape', [
    rows,
    builder.op('Concat', [leading, builder.ints([outputs])], { axis: 0 }),
  ]);
}

/** PyTorch's Linear, whose weight is [outputs, inputs]. */
export function linear(
  module: Module,
  x: Value,
  inputs: number,
  outputs: number,
  bias = true,
): Value {
  return dense(module, x, inputs, outputs, { bias, outputsFirst: true });
}

/** GPT-2's Conv1D: a Linear whose weight is [inputs, outputs]. */
export function transposedLinear(module: Module, x: Value, inputs: number, outputs: number): Value {
  return dense(module, x, inputs, outputs, { bias: true, outputsFirst: false });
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
