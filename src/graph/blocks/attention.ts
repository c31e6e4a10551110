import type { GraphBuilder } from '../builder';
import type { Value } from '../types';

export interface Attention {
  heads: number;
  /** Fewer than `heads` where groups of queries share their keys and values. */
  keyHeads?: number;
  headWidth: number;
  /** Of the scores; by default one over the root of `headWidth`. */
  scale?: number;
  /** Added to the scores. With grouped queries it is [tokens, tokens]. */
  bias?: Value;
}

/** [batch, tokens, heads * headWidth] as [batch, tokens, heads, headWidth]. */
export function splitHeads(
  builder: GraphBuilder,
  x: Value,
  heads: number,
  headWidth: number,
): Value {
  return builder.op('Reshape', [x, builder.ints([0, 0, heads, headWidth])]);
}

/** Takes queries, keys and values split into heads, and gives [batch, tokens, heads * headWidth]. */
export function attend(
  builder: GraphBuilder,
  [query, key, value]: Value[],
  attention: Attention,
): Value {
  const { heads, keyHeads = heads, headWidth, scale = headWidth ** -0.5, bias } = attention;
  const grouped = keyHeads < heads;
  const reshape = (x: Value, shape: number[]): Value =>
    builder.op('Reshape', [x, builder.ints(shape)]);
  const headsFirst = (x: Value): Value => builder.op('Transpose', [x], { perm: [0, 2, 1, 3] });
  // A group gets an axis of its own, over which MatMul broadcasts: keys and values are not copied.
  const inGroups = (x: Value, size: number): Value =>
    grouped ? reshape(x, [0, keyHeads, size, -1, headWidth]) : x;

  const queries = inGroups(headsFirst(query), heads / keyHeads);
  const keys = builder.op('Transpose', [inGroups(headsFirst(key), 1)], {
    perm: grouped ? [0, 1, 2, 4, 3] : [0, 1, 3, 2],
  });
  const scores = builder.op('Mul', [builder.op('MatMul', [queries, keys]), builder.float(scale)]);
  const shares = builder.op('Softmax', [bias ? builder.op('Add', [scores, bias]) : scores], {
    axis: -1,
  });
  const mixed = builder.op('MatMul', [shares, inGroups(headsFirst(value), 1)]);
  const byHead = grouped ? reshape(mixed, [0, heads, -1, headWidth]) : mixed;
  return reshape(headsFirst(byHead), [0, 0, heads * headWidth]);
}
