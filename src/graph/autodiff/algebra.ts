// What rules are written in: short forms of common nodes, which use what is known before a run.
import { elementCount } from '../../compute/dtypes';
import { GraphBuilder } from '../builder';
import { ELEMENT_TYPES } from '../elementTypes';
import type { ElementType, Graph, Node, Value } from '../types';
import { intsOf } from '../attributes';

/** A number stands for a float32 scalar. */
type Operand = Value | number;

/** A gradient that is cheaper to hand over in parts than whole. */
export type Factors =
  /** transpose(left) times right, two matrices with a row per token. */
  | { kind: 'product'; left: Value; right: Value }
  /** Zeros, with each of `rows` added to the row that the column `indices` names. */
  | { kind: 'rows'; indices: Value; rows: Value };

const RUNTIME_DOMAIN = 'com.microsoft';

export class Algebra extends GraphBuilder {
  readonly factors = new Map<Value, Factors>();
  private readonly producers: Map<Value, Node>;

  constructor(forward: Graph) {
    super(forward);
    this.producers = new Map(
      forward.nodes.flatMap((node) => node.outputs.map((output) => [output, node] as const)),
    );
  }

  add(left: Operand, right: Operand): Value {
    return this.apply('Add', left, right);
  }

  sub(left: Operand, right: Operand): Value {
    return this.apply('Sub', left, right);
  }

  mul(first: Operand, ...rest: Operand[]): Value {
    return rest.reduce<Value>(
      (product, factor) => (factor === 1 ? product : this.apply('Mul', product, factor)),
      this.operandValue(first),
    );
  }

  div(left: Operand, right: Operand): Value {
    return this.apply('Div', left, right);
  }

  /** An operator without attributes. */
  apply(op: string, ...operands: Operand[]): Value {
    return this.op(
      op,
      operands.map((operand) => this.operandValue(operand)),
    );
  }

  cast(value: Value, type: ElementType): Value {
    return this.op('Cast', [value], { to: ELEMENT_TYPES[type].code });
  }

  /** 1 where a comparison holds, else 0. */
  indicator(comparison: string, left: Operand, right: Operand): Value {
    return this.cast(this.apply(comparison, left, right), 'float32');
  }

  /** The shape of a weight or a constant, also when it has been renamed, reshaped or transposed. */
  knownShape(value: Value): number[] | undefined {
    const stored = this.graph.weights.get(value) ?? this.graph.constants.get(value)?.shape;
    const node = this.producers.get(value);
    const target = node?.op === 'Reshape' ? this.knownValues(node.inputs[1]) : undefined;
    if (target?.every((size) => size > 0)) return target;
    if (stored || !node || !['Identity', 'Cast', 'Transpose'].includes(node.op)) return stored;
    const shape = this.knownShape(node.inputs[0]);
    if (!shape || node.op !== 'Transpose') return shape;
    return intsOf(node, 'perm')?.map((axis) => shape[axis]) ?? shape.toReversed();
  }

  knownValues(value: Value): number[] | undefined {
    const data = this.graph.constants.get(value)?.data;
    return data && Array.from<number | bigint, number>(data, Number);
  }

  /** The sizes of the axes from `start` up to `end`, as an int64 vector. */
  shape(value: Value, start = 0, end?: number): Value {
    const known = this.knownShape(value);
    if (known) return this.ints(known.slice(start, end));
    return this.op('Shape', [value], end === undefined ? { start } : { start, end });
  }

  /** The size of one axis, as a vector of one element. */
  length(value: Value, axis: number): Value {
    return this.shape(value, axis, axis === -1 ? undefined : axis + 1);
  }

  rank(value: Value): Value {
    return this.apply('Shape', this.shape(value));
  }

  /** Joins int64 vectors and single sizes. */
  join(...parts: (Value | number)[]): Value {
    if (parts.every((part) => typeof part === 'number')) return this.ints(parts);
    const vectors = parts.map((part) => (typeof part === 'number' ? this.ints([part]) : part));
    return vectors.length === 1 ? vectors[0] : this.op('Concat', vectors, { axis: 0 });
  }

  reshape(value: Value, ...sizes: (Value | number)[]): Value {
    return this.op('Reshape', [value, this.join(...sizes)]);
  }

  reshapeLike(value: Value, model: Value): Value {
    return this.reshape(value, this.shape(model));
  }

  zeros(shape: Value): Value {
    return this.op('ConstantOfShape', [shape]);
  }

  /** Keeps the reduced axes, with size 1. */
  reduce(op: string, value: Value, axis: number): Value {
    return this.op(op, [value, this.ints([axis])]);
  }

  /** Undoes broadcasting: sums over the axes along which `operand` was repeated. */
  sumTo(gradient: Value, operand: Value): Value {
    const known = this.knownShape(operand);
    if (known && elementCount(known) === 1)
      return this.reshapeLike(this.apply('ReduceSum', gradient), operand);
    if (known && !known.includes(1)) {
      return this.op('ReduceSum', [this.reshape(gradient, -1, ...known), this.ints([0])], {
        keepdims: 0,
      });
    }
    const added = this.apply(
      'Expand',
      this.ints([1]),
      this.sub(this.rank(gradient), this.rank(operand)),
    );
    const repeated = this.apply(
      'Less',
      this.join(added, this.shape(operand)),
      this.shape(gradient),
    );
    const axes = this.apply('Squeeze', this.apply('NonZero', repeated), this.ints([0]));
    return this.reshapeLike(
      this.op('ReduceSum', [gradient, axes], { noop_with_empty_axes: 1 }),
      operand,
    );
  }

  /** A product of two matrices. Reads through a transposed operand instead of having it copied. */
  gemm(left: Value, right: Value, turnLeft: boolean, turnRight: boolean): Value {
    const [leftSource, rightSource] = [this.untransposed(left), this.untransposed(right)];
    if (leftSource) return this.gemm(leftSource, right, !turnLeft, turnRight);
    if (rightSource) return this.gemm(left, rightSource, turnLeft, !turnRight);
    const product = this.op('Gemm', [left, right], {
      transA: Number(turnLeft),
      transB: Number(turnRight),
    });
    if (turnLeft && !turnRight) this.factors.set(product, { kind: 'product', left, right });
    return product;
  }

  /** Products of stacks of matrices. ONNX's Transpose would need their rank, which is not known. */
  matMul(left: Value, right: Value, turnLeft: boolean, turnRight: boolean): Value {
    const { graph } = this;
    const product = this.op('FusedMatMul', [left, right], {
      transA: Number(turnLeft),
      transB: Number(turnRight),
    });
    graph.nodes[graph.nodes.length - 1].domain = RUNTIME_DOMAIN;
    graph.otherOpsets = new Map([[RUNTIME_DOMAIN, 1], ...graph.otherOpsets]);
    return product;
  }

  /** Without `perm` the axes are reversed. A product is turned by swapping its factors. */
  transpose(value: Value, perm?: number[]): Value {
    const factors = this.factors.get(value);
    if (factors?.kind === 'product' && perm?.[0] !== 0)
      return this.gemm(factors.right, factors.left, true, false);
    return this.op('Transpose', [value], perm ? { perm } : {});
  }

  /** Zeros shaped like `model`, with each of `values` added at its flat position. */
  scatter(values: Value, positions: Value, model: Value): Value {
    const zeros = this.zeros(this.reshape(this.apply('Size', model), 1));
    const sums = this.op(
      'ScatterElements',
      [zeros, this.reshape(positions, -1), this.reshape(values, -1)],
      { reduction: 'add' },
    );
    return this.reshapeLike(sums, model);
  }

  /** The gradient of `value` from two of its uses. A sum of products is a product with more rows. */
  accumulate(value: Value, first: Value, second: Value): Value {
    const sum = this.add(first, second);
    const [one, other] = [this.factors.get(first), this.factors.get(second)];
    if (!one || !other || (one.kind === 'rows' && other.kind === 'rows')) return sum;
    const sides = [one, other].map((parts) => {
      if (parts.kind === 'product') return [parts.left, parts.right];
      const count = this.reshape(this.length(value, 0));
      const all = this.apply('Range', this.int(0), count, this.int(1));
      return [this.indicator('Equal', this.apply('Mod', parts.indices, count), all), parts.rows];
    });
    const stacked = (side: number): Value =>
      this.op('Concat', [sides[0][side], sides[1][side]], { axis: 0 });
    this.factors.set(sum, { kind: 'product', left: stacked(0), right: stacked(1) });
    return sum;
  }

  private untransposed(matrix: Value): Value | undefined {
    const node = this.producers.get(matrix);
    return node?.op === 'Transpose' && intsOf(node, 'perm')?.[0] !== 0 ? node.inputs[0] : undefined;
  }

  private operandValue(operand: Operand): Value {
    return typeof operand === 'number' ? this.float(operand) : operand;
  }
}
