// Rounding, inside a graph, to the grid that spans a range and holds 0 exactly.
import { withGradient } from '../../../graph/autodiff/custom';
import type { GraphBuilder } from '../../../graph/builder';
import type { Value } from '../../../graph/types';
import type { Granularity, Scheme } from '../../../protocol/quantize';

export interface CodedValues {
  /** scales * (codes - zeros) */
  values: Value;
  codes: Value;
  scales: Value;
  zeros: Value;
}

/** Keeps the step of an all-zero channel above 0, and its bias within an int32. */
const NARROWEST = 1e-6;

/**
 * `low` and `high` hold for all of `x`, or for what lies along `axes`. The gradient goes straight
 * through the rounding, to all three.
 */
export function addCodes(
  builder: GraphBuilder,
  x: Value,
  low: Value,
  high: Value,
  bits: number,
  axes?: number[],
): CodedValues {
  const [zero, top] = [builder.float(0), builder.float(2 ** bits - 1)];
  const from = builder.op('Min', [low, zero]);
  const span = builder.op('Max', [
    builder.op('Sub', [builder.op('Max', [high, zero]), from]),
    builder.float(NARROWEST),
  ]);
  const scales = builder.op('Div', [span, top]);
  const zeros = builder.op('Round', [builder.op('Neg', [builder.op('Div', [from, scales])])]);
  const steps = builder.op('Div', [x, scales]);
  const rounded = builder.op('Round', [steps]);
  const unclipped = builder.op('Add', [rounded, zeros]);
  const codes = builder.op('Clip', [unclipped, zero, top]);
  const result = builder.op('Mul', [builder.op('Sub', [codes, zeros]), scales]);
  const values = withGradient(builder, result, [x, low, high], (a, { gradient }) => {
    const summed = (value: Value): Value =>
      a.op('ReduceSum', axes ? [value, a.ints(axes)] : [value]);
    const inside = a.mul(gradient, a.indicator('Equal', codes, unclipped));
    const ofSpan = a.div(summed(a.mul(inside, a.sub(rounded, steps))), top);
    const beyond = (side: string): Value =>
      summed(a.mul(gradient, a.indicator(side, unclipped, codes)));
    return [
      () => inside,
      () => a.reshapeLike(a.sub(beyond('Less'), ofSpan), low),
      () => a.reshapeLike(a.add(beyond('Greater'), ofSpan), high),
    ];
  });
  return { values, codes, scales, zeros };
}

/** Of weights [outer, channels, inner]: those along which a scale is shared. */
export function axesOf(granularity: Granularity): number[] {
  return granularity === 'tensor' ? [0, 1, 2] : [0, 2];
}

/** A symmetric grid is widened until 0 has the middle code. */
export function addWeightCodes(
  builder: GraphBuilder,
  weights: Value,
  low: Value,
  high: Value,
  { bits, symmetric, granularity }: Scheme,
): CodedValues {
  const axes = axesOf(granularity);
  if (!symmetric) return addCodes(builder, weights, low, high, bits, axes);
  const half = 2 ** (bits - 1);
  const reach = builder.op('Max', [high, builder.op('Neg', [low]), builder.float(NARROWEST)]);
  return addCodes(
    builder,
    weights,
    builder.op('Mul', [reach, builder.float(-half / (half - 1))]),
    reach,
    bits,
    axes,
  );
}
