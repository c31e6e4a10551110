// Swing convolutions: a strided one reads its input shifted at random, so that every pixel gets a gradient.
import { intsOf } from '../../../../graph/attributes';
import { withGradient } from '../../../../graph/autodiff/custom';
import { floatTensor, type GraphBuilder } from '../../../../graph/builder';
import type { Feeds, HostTensor, Node, Value } from '../../../../graph/types';

/** Times a column, it reflect-pads that by 1 and crops at `offset`. Unlike a crop's, its gradient is a fast product. */
export function shiftMatrix(size: number, offset: number): HostTensor {
  const matrix = new Float32Array(size * size);
  for (let to = 0; to < size; to++) {
    const from = Math.abs(to + offset - 1);
    matrix[to * size + Math.max(0, Math.min(from, 2 * (size - 1) - from))] = 1;
  }
  return floatTensor(matrix, [size, size]);
}

const OFFSETS = [0, 1, 2];

export class Swings {
  private readonly choices = new Map<Value, HostTensor[]>();

  /** What `node` reads in place of `x`, which has this shape. */
  before(builder: GraphBuilder, node: Node, x: Value, shape: number[]): Value {
    const isStrided = intsOf(node, 'strides')?.some((stride) => stride > 1);
    if (node.op !== 'Conv' || !isStrided || shape.length !== 4) return x;
    const [down, across] = shape.slice(2).map((size) => {
      const name = builder.input(`swing~${this.choices.size}`, 'float32', [size, size]);
      this.choices.set(
        name,
        OFFSETS.map((offset) => shiftMatrix(size, offset)),
      );
      return name;
    });
    const turn = (matrix: Value): Value => builder.op('Transpose', [matrix]);
    const [back, over] = [turn(down), turn(across)];
    const swung = builder.op('MatMul', [down, builder.op('MatMul', [x, over])]);
    return withGradient(builder, swung, [x], (a, { gradient }) => [
      () => a.apply('MatMul', back, a.apply('MatMul', gradient, across)),
    ]);
  }

  feeds(random: () => number): Feeds {
    return Object.fromEntries(
      [...this.choices].map(([name, each]) => [name, each[Math.floor(random() * each.length)]]),
    );
  }
}
