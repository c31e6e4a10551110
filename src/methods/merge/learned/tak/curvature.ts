// Kronecker factors, and the drift Σ D * (B D A) that they predict for a change D.
import type { Context } from '../../../../compute/context';
import {
  addProduct,
  addScaled,
  cholesky,
  diagonalOf,
  innerProduct,
  mapped,
  matrixOf,
  multiply,
  part,
  solveTriangular,
  symmetricEigen,
  toFloat64,
  transpose,
  viewOf,
  type AnyMatrix,
  type Matrix,
} from '../../../../compute/linalg';
import { sum } from '../../../../compute/numbers';

/** A square matrix as its diagonal blocks. Most have just one. */
export type Factor = AnyMatrix[];

/** A is on the side of a layer's inputs, and B on that of its outputs. */
export interface Factors {
  a: Factor;
  /** Absent for a vector of weights, whose whole matrix is `a`. */
  b?: Factor;
}

function zerosLike({ rows, columns, data }: AnyMatrix): AnyMatrix {
  const Data = data instanceof Float32Array ? Float32Array : Float64Array;
  return matrixOf<AnyMatrix['data']>(rows, columns, new Data(data.length));
}

/** left * middle * right */
export async function sandwich(
  context: Context,
  left: Factor | undefined,
  middle: AnyMatrix,
  right: Factor,
): Promise<AnyMatrix> {
  const half = zerosLike(middle);
  let start = 0;
  for (const block of right) {
    const [out, own] = [half, middle].map((x) => part(viewOf(x), 0, start, x.rows, block.rows));
    await addProduct(context, out, own, viewOf(block));
    start += block.rows;
  }
  if (!left) return half;
  const whole = zerosLike(middle);
  start = 0;
  for (const block of left) {
    const [out, own] = [whole, half].map((x) => part(viewOf(x), start, 0, block.rows));
    await addProduct(context, out, viewOf(block), own);
    start += block.rows;
  }
  return whole;
}

/** The penalty, and B D A, which is half its gradient. */
export async function driftOf(
  context: Context,
  { a, b }: Factors,
  change: AnyMatrix,
): Promise<{ drift: number; halfGradient: AnyMatrix }> {
  const halfGradient = await sandwich(context, b, change, a);
  return { drift: innerProduct(change.data, halfGradient.data), halfGradient };
}

function weightedSum(factors: Factor[], weights: number[]): Factor {
  return factors[0].map((first, block) => {
    const total = zerosLike(first);
    factors.forEach((factor, at) => addScaled(total, factor[block], weights[at]));
    return total;
  });
}

/** One pair for several tasks: A is averaged by the sizes of their data, and B is summed. */
export function pooled(tasks: Factors[], sizes: number[]): Factors {
  const bs = tasks.flatMap(({ b }) => (b ? [b] : []));
  const shares = sizes.map((size) => size / sum(sizes));
  return {
    a: weightedSum(
      tasks.map(({ a }) => a),
      shares,
    ),
    b:
      bs.length > 0
        ? weightedSum(
            bs,
            bs.map(() => 1),
          )
        : undefined,
  };
}

/** P with Pᵀ own P = I and Pᵀ others P = diag(values), and the transpose of its inverse. */
interface Basis {
  p: Factor;
  dual: Factor;
  values: number[];
}

async function basisOf(
  context: Context,
  own: Factor,
  others: Factor,
  damping: number,
): Promise<Basis> {
  const diagonal = own.flatMap((block) => [...diagonalOf(block)]);
  const ridge = (damping * sum(diagonal)) / diagonal.length || damping;
  const basis: Basis = { p: [], dual: [], values: [] };
  for (const [at, block] of own.entries()) {
    const damped = mapped(toFloat64(block), (x, i) => (i % (block.rows + 1) ? x : x + ridge));
    const lower = await cholesky(context, damped);
    const divide = (sides: AnyMatrix, byTranspose = false): Promise<Matrix> =>
      solveTriangular(context, lower, sides, { triangle: 'lower', transpose: byTranspose });
    const { values, vectors } = await symmetricEigen(
      context,
      await divide(transpose(await divide(others[at]))),
    );
    basis.p.push(await divide(transpose(vectors), true));
    basis.dual.push(await multiply(context, lower, vectors, { transposeRight: true }));
    basis.values.push(...values.map((value) => Math.max(0, value)));
  }
  return basis;
}

const DAMPING = 1e-3;

/**
 * Ours. For each beta, the Z that is nearest to the change on its own task, at a price of beta for
 * its drift on the others. Both terms are diagonal in the same two bases.
 */
export async function retrofitted(
  context: Context,
  change: AnyMatrix,
  { own, others }: { own: Factors; others: Factors },
  betas: number[],
  damping = DAMPING,
): Promise<AnyMatrix[]> {
  const inputs = await basisOf(context, own.a, others.a, damping);
  const outputs = own.b && others.b && (await basisOf(context, own.b, others.b, damping));
  const turned = (factor: Factor): Factor => factor.map((block) => transpose(block));
  const inBases = toFloat64(
    await sandwich(context, outputs && turned(outputs.dual), toFloat64(change), inputs.dual),
  );
  const results: AnyMatrix[] = [];
  for (const beta of betas) {
    const shrunk = mapped(inBases, (value, at) => {
      const q = outputs?.values[Math.floor(at / change.columns)] ?? 1;
      return value / (1 + beta * q * inputs.values[at % change.columns]);
    });
    results.push(await sandwich(context, outputs?.p, shrunk, turned(inputs.p)));
  }
  return results;
}
