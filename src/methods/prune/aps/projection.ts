// From the pool to one network's kernels, K = Pᵀ W Q, and from their gradients back, P (dL/dK) Qᵀ.
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { GraphBuilder } from '../../../graph/builder';
import { Session } from '../../../graph/session';
import type { Feeds, Graph, Value, Weights } from '../../../graph/types';
import { weightFeeds } from '../../../train/slopes';
import { basisName, type Pooled, type Section } from './pool';

type Direction = 'toKernels' | 'toPool';

/** Weights without channels to lose come back as they are. */
export type Projection = Record<Direction, (weights: Weights, bases: Feeds) => Promise<Weights>>;

const resultName = (name: Value): Value => `projected~${name}`;

function widthsOf({ size, poolWidth }: Section, direction: Direction): [from: number, to: number] {
  return direction === 'toKernels' ? [poolWidth, size] : [size, poolWidth];
}

/** `rows` has the axis first, so that one product turns all of a section. */
function turnedRows(
  builder: GraphBuilder,
  rows: Value,
  sections: Section[],
  direction: Direction,
): Value {
  const lengths = sections.map((section) => widthsOf(section, direction)[0] * section.each);
  const parts =
    sections.length > 1
      ? builder.opWithOutputs('Split', [rows, builder.ints(lengths)], lengths.length)
      : [rows];
  const turned = sections.map((section, at) => {
    const [from, to] = widthsOf(section, direction);
    const name = section.basis && basisName(section.basis.dimension, section.basis.side);
    if (name && !builder.graph.inputs.some((input) => input.name === name))
      builder.input(name, 'float32', [section.size, section.poolWidth]);
    const flat = builder.op('Reshape', [parts[at], builder.ints([from, -1])]);
    const product = name
      ? builder.op('Gemm', [name, flat], { transA: Number(direction === 'toPool') })
      : flat;
    return builder.op('Reshape', [product, builder.ints([to * section.each, -1])]);
  });
  return turned.length > 1 ? builder.op('Concat', turned, { axis: 0 }) : turned[0];
}

function projectionGraph(pooled: Pooled[], direction: Direction): Graph {
  const builder = new GraphBuilder();
  const reshaped = (value: Value, shape: number[]): Value =>
    builder.op('Reshape', [value, builder.ints(shape)]);
  const swapped = (value: Value, shape: number[]): Value =>
    builder.op('Transpose', [reshaped(value, shape)], { perm: [1, 0, 2] });
  for (const { name, shape, poolShape, axes } of pooled) {
    const [from, to] = direction === 'toKernels' ? [poolShape, shape] : [shape, poolShape];
    let [value, now] = [builder.weight(name, from), from];
    // An inner axis takes a transposition, which is cheaper while the outer one is narrow.
    for (const { axis, sections } of direction === 'toKernels' ? axes : axes.toReversed()) {
      const [outer, inner] = [now.slice(0, axis), now.slice(axis + 1)].map(elementCount);
      const rows = turnedRows(
        builder,
        swapped(value, [outer, now[axis], inner]),
        sections,
        direction,
      );
      value = swapped(rows, [to[axis], outer, inner]);
      now = now.with(axis, to[axis]);
    }
    builder.output(resultName(name), value);
  }
  return builder.graph;
}

export async function withProjection<T>(
  pooled: Pooled[],
  context: Context,
  work: (projection: Projection) => Promise<T>,
): Promise<T> {
  async function open(
    direction: Direction,
    next: (project: Projection[Direction]) => Promise<T>,
  ): Promise<T> {
    const graph = projectionGraph(pooled, direction);
    return (await Session.ofGraph(graph, new Map(), context.pool.size)).use((session) =>
      next(async (weights, bases) => {
        const found = await session.run({ ...bases, ...weightFeeds(graph, weights) });
        return new Map(
          [...weights].map(([name, values]) => [
            name,
            graph.weights.has(name) ? (found[resultName(name)].data as Float32Array) : values,
          ]),
        );
      }),
    );
  }
  return open('toKernels', (toKernels) => open('toPool', (toPool) => work({ toKernels, toPool })));
}
