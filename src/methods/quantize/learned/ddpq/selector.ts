// The selector, the quantizers that it chooses between, and what its choices cost.
import { elementCount } from '../../../../compute/dtypes';
import { allOf } from '../../../../compute/numbers';
import { straightThrough, withGradient } from '../../../../graph/autodiff/custom';
import { floatTensor, intTensor, type GraphBuilder } from '../../../../graph/builder';
import { ELEMENT_TYPES } from '../../../../graph/elementTypes';
import type { Value, Weights } from '../../../../graph/types';
import { average } from '../../../../train/losses';
import type { ActivationGrid } from '../../model/types';

export const HIDDEN = 16;
export const DROPOUT = 0.2;

export interface SelectorPlan {
  channels: number;
  sites: number;
  /** The widths that it chooses from. The middle one is the target. */
  candidates: number[];
}

export function selectorShapes({
  channels,
  sites,
  candidates,
}: SelectorPlan): Map<Value, number[]> {
  const outputs = sites * candidates.length;
  const shapes = {
    'hidden.weight': [HIDDEN, channels],
    'hidden.bias': [HIDDEN],
    'output.weight': [outputs, HIDDEN],
    'output.bias': [outputs],
  };
  return new Map(Object.entries(shapes).map(([name, shape]) => [`bit_selector.${name}`, shape]));
}

/** It starts out preferring the target width for every image. */
export function freshSelector(plan: SelectorPlan, random: () => number): Weights {
  const { length } = plan.candidates;
  const first = (): number => (2 * random() - 1) / Math.sqrt(plan.channels);
  const starts = [
    first,
    first,
    (): number => 0,
    (at: number): number => Number(at % length === length >> 1),
  ];
  return new Map(
    [...selectorShapes(plan)].map(([name, shape], at) => [
      name,
      new Float32Array(elementCount(shape)).map((_, place) => starts[at](place)),
    ]),
  );
}

/** Logits [images, sites, candidates]. `declare` gives its weights, and `kept` is the dropout's mask. */
export function addSelector(
  builder: GraphBuilder,
  plan: SelectorPlan,
  features: Value,
  declare: (name: Value, shape: number[]) => Value,
  kept?: Value,
): Value {
  const [first, firstBias, second, secondBias] = [...selectorShapes(plan)].map((each) =>
    declare(...each),
  );
  const pooled = builder.op('Flatten', [builder.op('GlobalAveragePool', [features])]);
  const hidden = builder.op('Relu', [
    builder.op('Gemm', [pooled, first, firstBias], { transB: 1 }),
  ]);
  const logits = builder.op(
    'Gemm',
    [kept ? builder.op('Mul', [hidden, kept]) : hidden, second, secondBias],
    { transB: 1 },
  );
  return builder.op('Reshape', [logits, builder.ints([-1, plan.sites, plan.candidates.length])]);
}

/** Both [images, sites, candidates]: the probabilities, and 1 for the most probable. */
export interface Choices {
  soft: Value;
  hard: Value;
}

export function choicesOf(builder: GraphBuilder, logits: Value, candidates: number): Choices {
  const isChosen = builder.op('Equal', [
    builder.op('ArgMax', [logits], { axis: 2 }),
    builder.constant(intTensor(allOf(candidates))),
  ]);
  return {
    soft: builder.op('Softmax', [logits], { axis: 2 }),
    hard: builder.op('Cast', [isChosen], { to: ELEMENT_TYPES.float32.code }),
  };
}

/** Forward, each image's chosen version of a site. Backward, their mean by the probabilities. */
export function chosenVersion(
  builder: GraphBuilder,
  { soft, hard }: Choices,
  site: number,
  versions: Value[],
): Value {
  const [taken, likely] = [hard, soft].map((all) =>
    builder.op('Gather', [all, builder.int(site)], { axis: 1 }),
  );
  const shareIn = (into: GraphBuilder, shares: Value, at: number): Value =>
    into.op('Reshape', [
      into.op('Gather', [shares, into.int(at)], { axis: 1 }),
      into.ints([-1, 1, 1, 1]),
    ]);
  const terms = versions.map((version, at) =>
    builder.op('Mul', [version, shareIn(builder, taken, at)]),
  );
  return withGradient(
    builder,
    builder.op('Sum', terms),
    [likely, ...versions],
    (a, { gradient }) => [
      () =>
        a.op(
          'Concat',
          versions.map((version) =>
            a.reduce('ReduceSum', a.apply('Flatten', a.mul(gradient, version)), 1),
          ),
          { axis: 1 },
        ),
      ...versions.map((_, at) => (): Value => a.mul(gradient, shareIn(a, likely, at))),
    ],
  );
}

/** Bit operations as shares of the fixed-width model's: what no choice changes, and each site's for one bit. */
export interface Costs {
  fixed: number;
  perBit: number[];
}

/** The mean of max(cost, 1), or with `ofMean` the max of the mean and 1. */
export function costLoss(
  builder: GraphBuilder,
  { soft, hard }: Choices,
  { fixed, perBit }: Costs,
  candidates: number[],
  ofMean = false,
): Value {
  const prices = floatTensor(
    perBit.flatMap((each) => candidates.map((bits) => each * bits)),
    [perBit.length, candidates.length],
  );
  const spent = builder.op('ReduceSum', [
    builder.op('Mul', [straightThrough(builder, hard, soft), builder.constant(prices)]),
    builder.ints([1, 2]),
  ]);
  const excess = builder.op('Relu', [
    builder.op('Add', [ofMean ? average(builder, spent) : spent, builder.float(fixed - 1)]),
  ]);
  return builder.op('Add', [average(builder, excess), builder.float(1)]);
}

/** For the written graph: each image rounded to the grid that `chosen` [images] names. Clip takes only scalars. */
export function roundByChoice(
  builder: GraphBuilder,
  x: Value,
  chosen: Value,
  grids: ActivationGrid[],
): Value {
  const [scale, low, high] = (['scale', 'low', 'high'] as const).map((field) => {
    const table = builder.constant(floatTensor(grids.map((grid) => grid[field])));
    return builder.op('Reshape', [
      builder.op('Gather', [table, chosen]),
      builder.ints([-1, 1, 1, 1]),
    ]);
  });
  const codes = builder.op('Round', [builder.op('Div', [x, scale])]);
  return builder.op('Mul', [builder.op('Min', [builder.op('Max', [codes, low]), high]), scale]);
}
