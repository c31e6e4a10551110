// A text model's inputs, and the positions and masks that follow from them.
import type { GraphBuilder } from '../builder';
import { ELEMENT_TYPES } from '../elementTypes';
import type { ElementType, Value } from '../types';

/** Added to a score, it makes the softmax exactly zero; unlike infinity, it never makes a NaN. */
const MASKED = -1e30;

export interface Text {
  ids: Value;
  mask: Value;
  /** 0, 1, 2 and so on: [tokens]. */
  positions: Value;
}

export function cast(builder: GraphBuilder, x: Value, type: ElementType): Value {
  return builder.op('Cast', [x], { to: ELEMENT_TYPES[type].code });
}

export function tokenInput(builder: GraphBuilder, name: string): Value {
  return builder.input(name, 'int64', ['batch', 'tokens']);
}

export function textInputs(builder: GraphBuilder): Text {
  const ids = tokenInput(builder, 'input_ids');
  const mask = tokenInput(builder, 'attention_mask');
  const length = builder.op('Gather', [builder.op('Shape', [ids]), builder.int(1)]);
  return { ids, mask, positions: builder.op('Range', [builder.int(0), length, builder.int(1)]) };
}

/** 1 where the token is not `id`, else 0. */
export function otherThan(builder: GraphBuilder, { ids }: Text, id: number): Value {
  return cast(builder, builder.op('Not', [builder.op('Equal', [ids, builder.int(id)])]), 'int64');
}

function scoreBias(builder: GraphBuilder, visible: Value): Value {
  return builder.op('Where', [visible, builder.float(0), builder.float(MASKED)]);
}

/** Hides the padding: [batch, 1, 1, tokens]. */
export function paddingBias(builder: GraphBuilder, { mask }: Text): Value {
  return builder.op('Unsqueeze', [
    scoreBias(builder, cast(builder, mask, 'bool')),
    builder.ints([1, 2]),
  ]);
}

/**
 * Hides later tokens, and those `window` or more back: [tokens, tokens]. Padding is on the right,
 * so this hides it too.
 */
export function causalBias(builder: GraphBuilder, { positions }: Text, window?: number): Value {
  const distance = builder.op('Sub', [
    builder.op('Unsqueeze', [positions, builder.ints([1])]),
    positions,
  ]);
  const past = builder.op('GreaterOrEqual', [distance, builder.int(0)]);
  if (window === undefined) return scoreBias(builder, past);
  return scoreBias(
    builder,
    builder.op('And', [past, builder.op('Less', [distance, builder.int(window)])]),
  );
}

/** The hidden state of each text's last token, passing over `padId` as transformers does. */
export function lastToken(builder: GraphBuilder, x: Value, text: Text, padId?: number): Value {
  const real =
    padId === undefined
      ? text.mask
      : builder.op('Mul', [text.mask, otherThan(builder, text, padId)]);
  const last = builder.op('ReduceMax', [
    builder.op('Mul', [real, text.positions]),
    builder.ints([1]),
  ]);
  const chosen = cast(builder, builder.op('Equal', [text.positions, last]), 'float32');
  const row = builder.op('MatMul', [builder.op('Unsqueeze', [chosen, builder.ints([1])]), x]);
  return builder.op('Reshape', [row, builder.ints([0, -1])]);
}
