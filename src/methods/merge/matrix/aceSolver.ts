// ACE's algebra, in float64. With X_t the centred change of expert t and a_t its weight, the
// estimate of its inputs' second moment is S_t = Z_tᵀ Z_t, where Z_t = √a_t X_t.
import type { Context } from '../../../compute/context';
import {
  addProduct,
  flipped,
  gramOf,
  invertSpd,
  matrixOf,
  productOf,
  rowOf,
  rowsOf,
  solveSpd,
  transpose,
  viewOf,
  zeros,
  type AnyMatrix,
  type Matrix,
} from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { pause } from '../../../compute/pause';

/** Added to every divisor, and inside every logarithm. */
export const TINY = 1e-12;

export interface Estimate {
  /** Z_t, which is a part of the stack. */
  scaled: Matrix;
  /** √a_t */
  root: number;
  /** The mean row that centring took out. */
  mean: Float64Array;
  /** eps_t */
  ridge: number;
  /** S_t, once it has been needed. */
  moment?: Matrix;
}

export interface Estimates {
  experts: Estimate[];
  /** Z: every Z_t, one below the other, so that ZᵀZ is the sum of the S_t. */
  stack: Matrix;
}

function addScaled(out: Float64Array, values: Float64Array, factor: number): void {
  for (let at = 0; at < out.length; at++) out[at] += factor * values[at];
}

function addToDiagonal({ rows, data }: Matrix, amount: number): void {
  for (let row = 0; row < rows; row++) data[row * rows + row] += amount;
}

function total(values: Float64Array): number {
  let found = 0;
  for (let at = 0; at < values.length; at++) found += values[at];
  return found;
}

function rowSums(matrix: Matrix): Float64Array {
  return new Float64Array(matrix.rows).map((_, row) => total(rowOf(matrix, row)));
}

/** Writes the change less its mean row, and returns that row. */
export function centre(out: Matrix, change: AnyMatrix): Float64Array {
  out.data.set(change.data);
  const sums = new Float64Array(out.columns);
  for (let row = 0; row < out.rows; row++) addScaled(sums, rowOf(out, row), 1);
  const mean = sums.map((value) => value / out.rows);
  for (let row = 0; row < out.rows; row++) addScaled(rowOf(out, row), mean, -1);
  return mean;
}

async function momentOf(context: Context, expert: Estimate): Promise<Matrix> {
  return (expert.moment ??= await gramOf(context, viewOf(expert.scaled)));
}

/** out += factor * left * S_t. A wide matrix gets there sooner without forming S_t. */
async function addTimesMoment(
  context: Context,
  out: Matrix,
  left: Matrix,
  expert: Estimate,
  factor = 1,
): Promise<void> {
  const scaled = viewOf(expert.scaled);
  const [first, second] =
    scaled.rows < scaled.columns
      ? [viewOf(await productOf(context, viewOf(left), flipped(scaled))), scaled]
      : [viewOf(left), viewOf(await momentOf(context, expert))];
  await addProduct(context, viewOf(out), first, second, { factor });
}

function ridgeOf({ experts }: Estimates): number {
  return sum(experts.map(({ ridge }) => ridge));
}

/** B R⁻¹, with cᵀ R⁻¹ as one more row, where c is `prior` times the row sums of ZᵀZ. */
async function solveOverInputs(
  context: Context,
  estimates: Estimates,
  prior: number,
): Promise<Matrix> {
  const { rows, columns } = estimates.experts[0].scaled;
  const sides = zeros(rows + 1, columns);
  const targets = rowsOf(sides, 0, rows);
  for (const expert of estimates.experts) {
    await addTimesMoment(context, targets, expert.scaled, expert, 1 / expert.root);
    addScaled(targets.data, expert.scaled.data, expert.ridge / expert.root);
  }
  const system = await gramOf(context, viewOf(estimates.stack));
  addScaled(rowOf(sides, rows), rowSums(system), prior);
  addToDiagonal(system, ridgeOf(estimates));
  return transpose(await solveSpd(context, system, transpose(sides)));
}

/**
 * The same with less work for a tall matrix. The experts' shares R_t R⁻¹ add up to I, so
 * B R⁻¹ = X_1 + Σ (X_t - X_1) R_t R⁻¹, and no system has the long side.
 */
async function solveByShares(
  context: Context,
  estimates: Estimates,
  prior: number,
): Promise<Matrix> {
  const [first, ...others] = estimates.experts;
  const { rows, columns } = first.scaled;
  const system = zeros(columns, columns);
  for (const expert of estimates.experts)
    addScaled(system.data, (await momentOf(context, expert)).data, 1);
  const pull = matrixOf(1, columns, rowSums(system));
  addToDiagonal(system, ridgeOf(estimates));
  const inverse = await invertSpd(context, system);

  const solution = zeros(rows + 1, columns);
  const [merged, difference] = [rowsOf(solution, 0, rows), zeros(rows, columns)];
  await addProduct(context, viewOf(rowsOf(solution, rows, 1)), viewOf(pull), viewOf(inverse), {
    factor: prior,
  });
  addScaled(merged.data, first.scaled.data, 1 / first.root);
  for (const expert of others) {
    const share = await productOf(
      context,
      viewOf(await momentOf(context, expert)),
      viewOf(inverse),
    );
    addScaled(share.data, inverse.data, expert.ridge);
    difference.data.set(expert.scaled.data);
    addScaled(difference.data, first.scaled.data, -expert.root / first.root);
    await addProduct(context, viewOf(merged), viewOf(difference), viewOf(share), {
      factor: 1 / expert.root,
    });
  }
  return solution;
}

/**
 * The same from a smaller system, where Z has fewer rows than columns. Both B and cᵀ are some C
 * times Z, and Z (ZᵀZ + eps I)⁻¹ = (Z Zᵀ + eps I)⁻¹ Z exactly.
 */
async function solveOverOutputs(
  context: Context,
  estimates: Estimates,
  prior: number,
): Promise<Matrix> {
  const { experts, stack } = estimates;
  const { rows } = experts[0].scaled;
  const system = await gramOf(context, flipped(viewOf(stack)));
  const sides = zeros(stack.rows, rows + 1);
  rowSums(stack).forEach((rowSum, row) => {
    const [index, own] = [Math.floor(row / rows), row % rows];
    const { root, ridge } = experts[index];
    const side = rowOf(sides, row);
    addScaled(side.subarray(0, rows), rowOf(system, row).subarray(index * rows), 1 / root);
    side[own] += ridge / root;
    side[rows] = prior * rowSum;
  });
  addToDiagonal(system, ridgeOf(estimates));
  const mixes = await solveSpd(context, system, sides);
  return productOf(context, flipped(viewOf(mixes)), viewOf(stack));
}

/** P = B (R + 1 cᵀ)⁻¹. That matrix is not symmetric, so R is solved alone and then corrected. */
export async function solveWithPrior(
  context: Context,
  estimates: Estimates,
  priorDivisor: number,
): Promise<Matrix> {
  const { rows, columns } = estimates.stack;
  const isTall = estimates.experts[0].scaled.rows >= columns;
  const solve = isTall ? solveByShares : rows < columns ? solveOverOutputs : solveOverInputs;
  const solution = await solve(context, estimates, 1 / (columns * priorDivisor));
  const merged = rowsOf(solution, 0, solution.rows - 1);
  const pull = rowOf(solution, merged.rows);
  const divisor = 1 + total(pull) + TINY;
  rowSums(merged).forEach((rowSum, row) => addScaled(rowOf(merged, row), pull, -rowSum / divisor));
  return merged;
}

/** out += factor * D_t */
function addChange(out: Matrix, { scaled, root, mean }: Estimate, factor: number): void {
  addScaled(out.data, scaled.data, factor / root);
  for (let row = 0; row < out.rows; row++) addScaled(rowOf(out, row), mean, factor);
}

/** out += Σ D_t (S_t - R / T), which is Σ (D_t - D) S_t - D Σ eps_t for the mean change D. */
export async function addResidual(
  context: Context,
  out: Matrix,
  estimates: Estimates,
): Promise<void> {
  const { experts } = estimates;
  const [negatedMean, deviation] = [zeros(out.rows, out.columns), zeros(out.rows, out.columns)];
  for (const expert of experts) addChange(negatedMean, expert, -1 / experts.length);
  addScaled(out.data, negatedMean.data, ridgeOf(estimates));
  for (const expert of experts) {
    await pause(context);
    deviation.data.set(negatedMean.data);
    addChange(deviation, expert, 1);
    await addTimesMoment(context, out, deviation, expert);
  }
}
