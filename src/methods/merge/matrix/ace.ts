import type { Context } from '../../../compute/context';
import {
  addProduct,
  flipped,
  gramSvd,
  NotPositiveDefiniteError,
  productOf,
  rowsOf,
  scaleInPlace,
  scaleRows,
  toFloat64,
  upright,
  viewOf,
  zeros,
  type Matrix,
} from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import { formatList, formatNumber } from '../../../protocol/format';
import type { Findings } from '../../../protocol/merge';
import { parameterError } from '../../parameters';
import { LAMBDA } from '../define';
import { addResidual, centre, solveWithPrior, TINY, type Estimates } from './aceSolver';
import { aceCharts } from './charts';
import { EIGEN_MULTIPLICATIONS } from './cost';
import { isEmbedding } from './layers';
import { defineMatrixMerge, energyOf, significantRank, type MatrixProblem } from './pipeline';

interface AceParameters {
  relative_eps: number;
  eps?: number;
  tau: number;
  branch: 'auto' | 'mixed' | 'unmixed';
  k_frac: number;
}

const INFLATION_ADVICE = {
  mixed: 'The refinement of a mixed matrix grows with eps: lower that, or set branch to unmixed.',
  unmixed:
    'A small eps magnifies the differences between similar changes: raise it, or lower lambda.',
};

function meanOf(values: number[]): number {
  return sum(values) / values.length;
}

/** gamma: how unequal the sizes of the changes are. */
function heterogeneity(energies: number[]): number {
  const logs = energies.map((energy) => Math.log(energy + TINY));
  const mean = meanOf(logs);
  const variance = sum(logs.map((log) => (log - mean) ** 2)) / (logs.length - 1);
  return variance / (mean ** 2 + TINY);
}

async function estimate(
  problem: MatrixProblem,
  parameters: AceParameters,
  isMixed: boolean,
): Promise<Estimates & { eps: number }> {
  const { outputs, inputs, changed } = problem;
  const stack = zeros(changed.length * outputs, inputs);
  const centred = [];
  for (const [place, expert] of changed.entries()) {
    const scaled = rowsOf(stack, place * outputs, outputs);
    const mean = centre(scaled, await problem.read(expert));
    centred.push({ scaled, mean, trace: energyOf(scaled.data) });
  }
  const meanTrace = meanOf(centred.map(({ trace }) => trace)) || TINY;
  const eps = parameters.eps ?? (parameters.relative_eps * meanTrace) / inputs;
  const experts = centred.map(({ scaled, mean, trace }) => {
    const weight = isMixed ? 1 / (trace + TINY) : 1;
    if (isMixed) scaleInPlace(scaled.data, Math.sqrt(weight));
    return { scaled, mean, root: Math.sqrt(weight), ridge: eps * weight };
  });
  return { experts, stack, eps };
}

/** merged += mean(s_1..s_k) U_k V_kᵀ, from the singular value decomposition of `fused`. */
async function addRefinement(
  context: Context,
  merged: Matrix,
  fused: Matrix,
  k: number,
  noise: number,
): Promise<void> {
  const tall = upright(viewOf(fused));
  const { values, vectors } = await gramSvd(context, tall, k);
  const level = sum(values.subarray(0, k)) / k;
  const kept = rowsOf(vectors, 0, significantRank(values, k, noise));
  const projected = await productOf(context, tall, flipped(viewOf(kept)));
  const levelled = scaleRows(kept, (row) => level / values[row]);
  await addProduct(context, upright(viewOf(merged)), viewOf(projected), viewOf(levelled));
}

async function spectrumOf(context: Context, matrix: Matrix): Promise<number[]> {
  return [...(await gramSvd(context, upright(viewOf(matrix)), 0)).values];
}

async function solveMatrix(
  problem: MatrixProblem,
  parameters: AceParameters,
  context: Context,
): Promise<Findings> {
  const { outputs, inputs, changed, isDrawn } = problem;
  if (changed.length === 1) {
    problem.merged.data.set((await problem.read(changed[0])).data);
    return { branch: 'single' };
  }
  const energies = changed.map((expert) => problem.energies[expert]);
  const gamma = heterogeneity(energies);
  const { tau, branch, k_frac: share } = parameters;
  const isMixed = branch === 'auto' ? gamma > tau : branch === 'mixed';
  const estimates = await estimate(problem, parameters, isMixed);
  const { eps } = estimates;
  const merged = await solveWithPrior(
    context,
    estimates,
    isMixed ? meanOf(energies) + TINY : 1,
  ).catch((error: unknown) => {
    if (!(error instanceof NotPositiveDefiniteError)) throw error;
    throw parameterError(
      parameters.eps === undefined ? 'relative_eps' : 'eps',
      `A ridge of ${formatNumber(eps)} is lost in rounding beside the changes to a ${outputs} × ${inputs} matrix.`,
      'Raise it.',
    );
  });

  const k = isMixed ? Math.floor(share * Math.min(outputs, inputs)) : 0;
  const findings: Findings = { gamma, tau, branch: isMixed ? 'mixed' : 'unmixed', eps, k };
  if (isDrawn) findings['chart.solved'] = await spectrumOf(context, merged);
  if (k > 0) {
    const fused = toFloat64(merged);
    await addResidual(context, fused, estimates);
    await addRefinement(context, merged, fused, k, problem.noise);
    if (isDrawn) findings['chart.refined'] = await spectrumOf(context, merged);
  }
  problem.merged.data.set(merged.data);
  return findings;
}

export const ace = defineMatrixMerge<AceParameters>({
  id: 'ace',
  title: 'ACE',
  purpose:
    "Guesses from each expert's change which inputs of a layer it uses, and lets it win along those.",
  citation:
    'Xu et al., "ACE-Merging: Data-Free Model Merging with Adaptive Covariance Estimation", 2026, as its authors\' code computes it',
  parameters: [
    {
      name: 'relative_eps',
      help: "The ridge of each matrix's solve, as a share of the mean eigenvalue of the experts' estimates. More gives something nearer an average. The paper has only the absolute eps.",
      type: 'number',
      default: 0.03,
      above: 0,
      tuning: { values: [0.003, 0.03, 0.3, 3], unless: ['eps'] },
    },
    {
      name: 'eps',
      help: 'One absolute ridge for every matrix, in place of relative_eps. The paper has 0.04 for GPT-2, 0.0002 for RoBERTa-Base and 0.00001 for others.',
      type: 'number',
      above: 0,
    },
    { ...LAMBDA, tuning: { values: [0.75, 1, 1.25, 1.5] } },
    {
      name: 'tau',
      help: 'A matrix is "mixed" if gamma, the spread of the sizes of its changes, is above this. Its estimates are then scaled to one size, and its spectrum is refined.',
      type: 'number',
      default: 0.3,
      min: 0,
    },
    {
      name: 'branch',
      help: 'Treats every matrix as mixed or as unmixed, whatever its gamma.',
      type: 'text',
      choices: ['auto', 'mixed', 'unmixed'],
      default: 'auto',
    },
    {
      name: 'k_frac',
      help: "The share of a mixed matrix's singular directions that the refinement adds to.",
      type: 'number',
      default: 0.3,
      min: 0,
      max: 1,
    },
  ],

  cost(tensor, experts, { branch }) {
    if (isEmbedding(tensor)) return undefined;
    const { outputs, inputs } = tensor;
    const [count, short] = [outputs * inputs, Math.min(outputs, inputs)];
    const system = Math.min(experts * outputs, inputs);
    const products = experts * count * (0.6 * system + short);
    const solving = system ** 3 / 5 + system ** 2 * short;
    const refining = (2 * experts + 1) * count * short + EIGEN_MULTIPLICATIONS * short ** 3;
    return {
      // Most matrices turn out unmixed.
      multiplications: products + solving + (branch === 'mixed' ? refining : 0),
      bytes: 8 * ((experts + 6) * count + 2 * system ** 2 + (experts + 4) * short ** 2),
    };
  },

  solveMatrix,
  charts: aceCharts,

  warnings(tensors) {
    const inflated = tensors.filter(
      ({ findings: { norm, energies } }) =>
        Number(norm) > sum((energies as number[]).map(Math.sqrt)),
    );
    return Object.entries(INFLATION_ADVICE).flatMap(([branch, advice]) => {
      const names = inflated
        .filter(({ findings }) => findings.branch === branch)
        .map(({ name }) => name);
      return names.length > 0
        ? `The merged change is larger than all the experts' changes together in ${formatList(names)}. ${advice}`
        : [];
    });
  },
});
