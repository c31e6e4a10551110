// What the whole-matrix methods share: each solves a matrix whole, as out x in, and the
// threads then stream the result. Every other tensor gets the mean of the changes.
import type { Context } from '../../../compute/context';
import {
  matrixOf,
  transpose,
  transposeInto,
  type Matrix,
  type MeteredContext,
} from '../../../compute/linalg';
import { fillTail, floatsAt } from '../../../compute/memory';
import { pause } from '../../../compute/pause';
import { Turns } from '../../../compute/turns';
import type { Findings } from '../../../protocol/merge';
import type { ResolvedParameters } from '../../parameters';
import { defineMerge, type MergeMethod, type WholeTensor } from '../define';
import { weightedSum } from '../weighting';
import { checkMemory, type Cost } from './cost';
import { mayBeDrawn, sidesOf, type PlacedShape, type Sides } from './layers';

/** Singular values below this share of the largest are rounding, and their directions arbitrary. */
const SMALLEST_SINGULAR_SHARE = 1e-6;
/** Four times float32's relative rounding error, to allow for weights of uneven size. */
const ROUNDING = 2 ** -22;

export interface MatrixProblem extends Sides {
  /** Per expert, the squared norm of its change. */
  energies: number[];
  /** The experts that changed the matrix. There is at least one. */
  changed: number[];
  /** The largest singular value that rounding an expert's weights to float32 gives its change. */
  noise: number;
  seed: number;
  /** Whether the charts may want its spectra. */
  isDrawn: boolean;
  /** Reads the change anew, so that a method holds no more of them than it needs. */
  read(expert: number): Promise<Matrix<Float32Array>>;
  /** All zeros, for the method to fill. */
  merged: Matrix<Float32Array>;
}

export interface Solved {
  /** In the stored layout, and shared with the threads. Without it, the changes are averaged. */
  change?: Float32Array;
  findings?: Findings;
}

export const AVERAGED: Solved = {};

interface Solver<Parameters> {
  /** Undefined for a matrix that the method averages. */
  cost(tensor: PlacedShape & Sides, experts: number, parameters: Parameters): Cost | undefined;
  solveMatrix(problem: MatrixProblem, parameters: Parameters, context: Context): Promise<Findings>;
}

export interface MatrixMethod extends MergeMethod {
  /** Undefined for a tensor that is not solved. */
  costOf(tensor: PlacedShape, experts: number, parameters: ResolvedParameters): Cost | undefined;
}

export function isMatrixMethod(method: MergeMethod): method is MatrixMethod {
  return 'costOf' in method;
}

export function energyOf(values: Float32Array | Float64Array): number {
  let total = 0;
  for (let at = 0; at < values.length; at++) total += values[at] * values[at];
  return total;
}

/** The largest singular value that rounding to float32 gives a change of weights with this energy. */
export function roundingNoise({ outputs, inputs }: Sides, energy: number): number {
  const typicalWeight = Math.sqrt(energy / (outputs * inputs));
  const noise = ROUNDING * typicalWeight * (Math.sqrt(outputs) + Math.sqrt(inputs));
  return Number.isFinite(noise) ? noise : 0;
}

/** How many of the first `rank` falling singular values are more than rounding. */
export function significantRank(values: Float64Array, rank: number, noise: number): number {
  const least = Math.max(SMALLEST_SINGULAR_SHARE * values[0], noise);
  // The strongest direction always stays, so that no change is lost whole.
  return values.subarray(0, rank).filter((value, at) => value > (at > 0 ? least : 0)).length;
}

function metered(context: Context, { multiplications }: Cost): MeteredContext {
  let done = 0;
  return {
    ...context,
    onMultiplications(count) {
      done += count;
      context.onProgress?.({ stage: 'Solving', fraction: Math.min(1, done / multiplications) });
    },
  };
}

async function solveWhole(
  tensor: WholeTensor,
  { outputs, inputs }: Sides,
  context: Context,
  solve: (problem: MatrixProblem) => Promise<Findings>,
): Promise<Solved> {
  const energies: number[] = [];
  for (let expert = 0; expert < tensor.experts; expert++) {
    await pause(context);
    energies.push(energyOf(tensor.readChange(expert)));
  }
  const changed = [...energies.keys()].filter((expert) => energies[expert] > 0);
  if (changed.length === 0) return AVERAGED;

  const [rows, columns] = tensor.shape;
  const isTransposed = tensor.channelAxis === 1;
  const change = new Float32Array(new SharedArrayBuffer(4 * tensor.count));
  const merged = matrixOf(outputs, inputs, isTransposed ? new Float32Array(tensor.count) : change);
  const findings = await solve({
    outputs,
    inputs,
    energies,
    changed,
    noise: roundingNoise({ outputs, inputs }, tensor.baseEnergy()),
    merged,
    seed: tensor.seed,
    isDrawn: mayBeDrawn(tensor),
    async read(expert) {
      await pause(context);
      const stored = matrixOf(rows, columns, tensor.readChange(expert));
      return isTransposed ? transpose(stored) : stored;
    },
  });
  if (isTransposed) transposeInto(change, merged);
  return { change, findings: { energies, ...findings, norm: Math.sqrt(energyOf(change)) } };
}

/** Two solves of up to this size run together: one has the main thread while the other waits. */
const LARGEST_PAIRED_BYTES = 512 << 20;
const lanes = [new Turns(), new Turns()];
let started = 0;

function inTurn(context: Context, { bytes }: Cost, work: () => Promise<Solved>): Promise<Solved> {
  if (bytes <= LARGEST_PAIRED_BYTES) return lanes[started++ % lanes.length].take(context, work);
  return lanes[0].take(context, () => lanes[1].take(context, work));
}

export function defineMatrixMerge<Parameters>({
  cost,
  solveMatrix,
  ...declaration
}: Solver<Parameters> &
  Pick<
    MergeMethod<Parameters>,
    'id' | 'title' | 'purpose' | 'citation' | 'parameters' | 'settle' | 'charts' | 'warnings'
  >): MatrixMethod {
  function costOf(tensor: PlacedShape, experts: number, parameters: Parameters): Cost | undefined {
    const sides = sidesOf(tensor);
    return sides && cost({ ...tensor, ...sides }, experts, parameters);
  }
  const method = defineMerge<Parameters, Solved>({
    ...declaration,
    needs: { base: true, fisher: false, experts: { min: 2 } },
    space: 'changes',
    winner: 'largest',

    async solve(tensor, parameters, context) {
      const [sides, needed] = [sidesOf(tensor), costOf(tensor, tensor.experts, parameters)];
      if (!sides || !needed) return AVERAGED;
      checkMemory(tensor, needed);
      return inTurn(context, needed, () =>
        solveWhole(tensor, sides, context, (problem) =>
          solveMatrix(problem, parameters, metered(context, needed)),
        ),
      );
    },

    combine(chunk, _, { change }) {
      const { experts, out, start, count } = chunk;
      if (!change)
        return weightedSum(
          chunk,
          experts.pointers.map(() => 1 / experts.pointers.length),
        );
      floatsAt(out, count).set(change.subarray(start, start + count));
      fillTail(out, count, count);
    },

    findings: ({ findings }) => findings,
  });
  return { ...method, costOf: costOf as MatrixMethod['costOf'] };
}
