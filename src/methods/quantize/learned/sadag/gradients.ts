// An example's gradient for the last layer is a e^T, so the cosine of two is that of the a times that of the e.
import type { GraphBuilder } from '../../../../graph/builder';
import { floatTensor } from '../../../../graph/builder';
import type { Value } from '../../../../graph/types';
import { average, total, unitRows } from '../../../../train/losses';

/** A row for each example, of length 1. */
export interface Factors {
  inputs: Value;
  errors: Value;
}

const FLOOR = 1e-12;

export function factorsOf(builder: GraphBuilder, inputs: Value, errors: Value): Factors {
  return { inputs: unitRows(builder, inputs, FLOOR), errors: unitRows(builder, errors, FLOOR) };
}

/** The mean of 1 - cosine, over each example and its counterpart. */
export function matchingLoss(builder: GraphBuilder, ones: Factors, others: Factors): Value {
  const cosines = (['inputs', 'errors'] as const).map((side) =>
    builder.op('ReduceSum', [builder.op('Mul', [ones[side], others[side]]), builder.ints([1])]),
  );
  return builder.op('Sub', [builder.float(1), average(builder, builder.op('Mul', cosines))]);
}

/** [examples, examples] */
export function allCosines(builder: GraphBuilder, { inputs, errors }: Factors): Value {
  return builder.op(
    'Mul',
    [inputs, errors].map((rows) => builder.op('Gemm', [rows, rows], { transB: 1 })),
  );
}

/** What the cosines of different examples exceed zeta by, summed, over their number. */
export function diversityLoss(
  builder: GraphBuilder,
  cosines: Value,
  count: number,
  zeta: number,
): Value {
  const weights = new Float32Array(count * count).map((_, at) =>
    at % (count + 1) === 0 ? 0 : 1 / count,
  );
  const excess = builder.op('Relu', [
    builder.op('Sub', [builder.op('Abs', [cosines]), builder.float(zeta)]),
  ]);
  return total(
    builder,
    builder.op('Mul', [excess, builder.constant(floatTensor(weights, [count, count]))]),
  );
}

/** Each row with this length. One that has none takes the direction of `otherwise`. */
export function withLength(
  rows: Float32Array,
  width: number,
  length: number,
  otherwise = rows,
): Float32Array {
  const result = new Float32Array(rows.length);
  for (let start = 0; start < rows.length; start += width) {
    const own = rows.subarray(start, start + width);
    const row = Math.hypot(...own) < FLOOR ? otherwise.subarray(start, start + width) : own;
    const factor = length / Math.hypot(...row);
    result.set(
      row.map((value) => value * factor),
      start,
    );
  }
  return result;
}

/** The distance has no slope at the example itself, so the search starts this share of the radius away. */
const START = 0.1;

/** The offsets of length `radius` along which the distance grows fastest, from random `directions`. */
export async function worstOffsets(
  directions: Float32Array,
  width: number,
  radius: number,
  slopeAt: (offsets: Float32Array) => Promise<Float32Array>,
): Promise<Float32Array> {
  const slopes = await slopeAt(withLength(directions, width, START * radius));
  return withLength(slopes, width, radius, directions);
}
