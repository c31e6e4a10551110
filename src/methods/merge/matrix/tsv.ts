import type { Context } from '../../../compute/context';
import {
  addProduct,
  flipped,
  gramOf,
  matrixOf,
  part,
  pickRows,
  productOf,
  rowsOf,
  scaleRows,
  toFloat32,
  transpose,
  upright,
  viewOf,
  zeros,
  type Matrix,
} from '../../../compute/linalg';
import { sum } from '../../../compute/numbers';
import type { Findings } from '../../../protocol/merge';
import { LAMBDA } from '../define';
import { tsvCharts } from './charts';
import { EIGEN_MULTIPLICATIONS } from './cost';
import { defineMatrixMerge, energyOf, significantRank, type MatrixProblem } from './pipeline';
import { decompose, rankOf, whitening } from './singular';

interface TsvParameters {
  max_rank?: number;
}

/** The rows of the overlap charts, shared among the experts. */
const DRAWN_VECTORS = 36;

async function withoutDuplicates({ changed, energies, read }: MatrixProblem): Promise<number[]> {
  const distinct: number[] = [];
  const repeatsAnother = async (expert: number): Promise<boolean> => {
    for (const other of distinct.filter((each) => energies[each] === energies[expert])) {
      const [ours, theirs] = [await read(expert), await read(other)];
      if (ours.data.every((value, at) => value === theirs.data[at])) return true;
    }
    return false;
  };
  for (const expert of changed) if (!(await repeatsAnother(expert))) distinct.push(expert);
  return distinct;
}

/** |VᵀV| among each expert's first vectors, before and after whitening. */
async function drawOverlaps(
  context: Context,
  ranks: number[],
  overlaps: Matrix,
  whitener: Matrix,
): Promise<Findings> {
  const each = Math.ceil(DRAWN_VECTORS / ranks.filter(Boolean).length);
  const drawn = ranks.map((rank) => Math.min(rank, each));
  const picked = drawn.flatMap((count, expert) =>
    Array.from({ length: count }, (_, at) => sum(ranks.slice(0, expert)) + at),
  );
  const mixes = viewOf(pickRows(whitener, picked));
  const mixed = await productOf(context, mixes, viewOf(overlaps));
  const after = await productOf(context, viewOf(mixed), flipped(mixes));
  const before = pickRows(transpose(pickRows(overlaps, picked)), picked);
  return {
    'chart.vectors': drawn,
    'chart.before': Array.from(before.data, Math.abs),
    'chart.after': Array.from(after.data, Math.abs),
  };
}

async function average({ changed, energies, read, merged }: MatrixProblem): Promise<void> {
  for (const expert of changed) {
    const { data } = await read(expert);
    data.forEach((value, at) => (merged.data[at] += value / energies.length));
  }
}

/** The method treats both sides alike, so it works on the long and the short one, not on U and V. */
async function solveMatrix(
  problem: MatrixProblem,
  { max_rank: cap }: TsvParameters,
  context: Context,
): Promise<Findings> {
  const { energies, changed, isDrawn } = problem;
  const distinct = await withoutDuplicates(problem);
  const duplicates = changed.length - distinct.length;
  const k = rankOf(problem, energies.length - duplicates, cap);
  if (k === 0) {
    await average(problem);
    return { k, duplicates };
  }

  const merged = upright(viewOf(problem.merged));
  const most = k * distinct.length;
  const longs = viewOf(matrixOf(merged.rows, most, new Float32Array(merged.rows * most)));
  const shorts = zeros(most, merged.columns);
  const strengths: number[] = [];
  const [ranks, energyKept] = [energies.map(() => 0), energies.map(() => 0)];
  const findings: Findings = { k, duplicates, ranks, energyKept };
  for (const expert of distinct) {
    const change = await problem.read(expert);
    const seed = k === cap ? problem.seed : undefined;
    const { values, vectors } = await decompose(context, change, k, seed);
    const rank = (ranks[expert] = significantRank(values, k, problem.noise));
    const kept = rowsOf(vectors, 0, rank);
    shorts.data.set(kept.data, strengths.length * shorts.columns);
    await addProduct(
      context,
      part(longs, 0, strengths.length, longs.rows, rank),
      upright(viewOf(change)),
      flipped(viewOf(toFloat32(scaleRows(kept, (row) => 1 / values[row])))),
    );
    strengths.push(...values.subarray(0, rank));
    energyKept[expert] = energyOf(values.subarray(0, rank)) / energies[expert];
    if (isDrawn) findings[`chart.values.${expert}`] = [...values];
  }

  const long = part(longs, 0, 0, longs.rows, strengths.length);
  const short = viewOf(rowsOf(shorts, 0, strengths.length));
  const longOverlaps = await gramOf(context, long, { inFloat64: true });
  const shortOverlaps = await gramOf(context, flipped(short));
  const longWhitener = await whitening(context, longOverlaps);
  const shortWhitener = await whitening(context, shortOverlaps);
  // All the small factors first, so that the long side is multiplied only once.
  const whitened = await productOf(context, viewOf(shortWhitener), short);
  const weighted = scaleRows(whitened, (row) => strengths[row]);
  const rest = await productOf(context, viewOf(longWhitener), viewOf(weighted));
  await addProduct(context, merged, long, viewOf(toFloat32(rest)));

  if (!isDrawn) return findings;
  const [overlaps, whitener] = merged.transposed
    ? [longOverlaps, longWhitener]
    : [shortOverlaps, shortWhitener];
  return { ...findings, ...(await drawOverlaps(context, ranks, overlaps, whitener)) };
}

export const tsv = defineMatrixMerge<TsvParameters>({
  id: 'tsv',
  title: 'TSV-M',
  purpose:
    "Keeps the strongest singular directions of each expert's change, and turns them so that they do not overlap.",
  citation:
    'Gargiulo et al., "Task Singular Vectors: Reducing Task Interference in Model Merging", 2025',
  parameters: [
    { ...LAMBDA, tuning: { values: [0.5, 0.75, 1, 1.25, 1.5, 2] } },
    {
      name: 'max_rank',
      help: 'The most directions that an expert keeps of a matrix, found by a randomized SVD; 64 is quick. Unset, each keeps an equal share of the full rank, found exactly, as in the paper.',
      type: 'integer',
      min: 1,
    },
  ],

  cost(sides, experts, { max_rank: cap }) {
    const { outputs, inputs } = sides;
    const [count, short] = [outputs * inputs, Math.min(outputs, inputs)];
    const k = rankOf(sides, experts, cap);
    const [kept, long] = [k * experts, count / short];
    const decomposing =
      k === cap
        ? 12 * count * (k + 10)
        : 0.7 * count * short + 0.6 * EIGEN_MULTIPLICATIONS * short ** 3;
    const whitening = 0.7 * long * kept ** 2 + 2 * (EIGEN_MULTIPLICATIONS + 2) * kept ** 2 * short;
    const workspace = k === cap ? 4 * long * (k + 10) + 8 * kept * short : 10 * short ** 2;
    return {
      multiplications: experts * decomposing + 2 * count * kept + whitening,
      bytes: 4 * (4 * count + long * kept) + 8 * workspace,
    };
  },

  solveMatrix,
  charts: tsvCharts,
});
