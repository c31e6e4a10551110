import { LayerGrid } from '../../../analysis/layerGrid';
import type { Pointer } from '../../../compute/kernels';
import {
  allocateVector,
  CHUNK,
  copyVector,
  fillTail,
  padded,
  vectorOf,
  withScratch,
} from '../../../compute/memory';
import { split, whole, type Span } from '../../../compute/spans';
import { sparseKernels } from '../../../compute/sparseKernels';
import { findMagnitudes } from '../../../compute/topK';
import { defineMerge, type TensorPass } from '../define';
import { meanFinding } from './charts';
import { rowDivergences } from './divergence';

interface RowScores {
  columns: number;
  divergences: Float32Array;
}

interface Fusion extends RowScores {
  /** The least importance of a change that is taken. */
  threshold: number;
  /** Shares of the weights, and of the change's sum of magnitudes. */
  weightsTaken: number;
  changeTaken: number;
}

/** How many interquartile ranges above the median the threshold lies. */
const SPREADS = 1.5;

function scoreRows(tensor: TensorPass): RowScores {
  const columns = tensor.shape.at(-1) ?? 1;
  // The softmax of one value is 1, so such rows all score 0 and can count as one.
  if (columns <= 1) return { columns: Math.max(1, tensor.count), divergences: new Float32Array(1) };
  return { columns, divergences: rowDivergences(tensor, columns) };
}

/** A change's magnitude times its row's divergence. */
function importances(
  out: Pointer,
  change: Pointer,
  { start, count }: Span,
  { columns, divergences }: RowScores,
): Pointer {
  const rows = divergences.subarray(
    Math.floor(start / columns),
    Math.ceil((start + count) / columns),
  );
  const firstRun = Math.min(count, columns - (start % columns));
  withScratch(() =>
    sparseKernels.weighMagnitudesByRow(
      out,
      change,
      vectorOf(rows),
      firstRun,
      Math.min(columns, count),
      count,
    ),
  );
  fillTail(out, count, count);
  return out;
}

function takeImportant(change: Pointer, chunk: Span, rows: RowScores, threshold: number): void {
  withScratch(() => {
    const scores = importances(allocateVector(chunk.count), change, chunk, rows);
    sparseKernels.keepWhereAtLeast(change, scores, threshold, padded(chunk.count));
  });
}

function findThreshold({ count, loadChange }: TensorPass, rows: RowScores): number {
  const scores = allocateVector();
  const [lower, median, upper] = findMagnitudes(
    count,
    [0.25, 0.5, 0.75].map((share) => ({
      stream: 0,
      keep: count - Math.trunc(share * (count - 1)),
    })),
    (expert, chunk) => importances(scores, loadChange(expert, chunk), chunk, rows),
  );
  return Math.fround(median + Math.fround(SPREADS * Math.fround(upper - lower)));
}

export const arceeFusion = defineMerge<object, Fusion>({
  id: 'arcee_fusion',
  title: 'Arcee Fusion',
  purpose:
    "Takes the expert's weight where its change is unusually important, and keeps the base's elsewhere. Importance is the change's size times how far the softmax of its row moved.",
  citation: 'Arcee AI, as mergekit computes it, but with exact quartiles',
  needs: { base: true, fisher: false, experts: { min: 1, max: 1 } },
  space: 'changes',
  winner: 'largest',
  parameters: [],

  prepare(tensor) {
    const rows = scoreRows(tensor);
    const threshold = tensor.count > 0 ? findThreshold(tensor, rows) : 0;
    let [all, kept, taken] = [0, 0, 0];
    for (const chunk of split(whole(tensor.count), CHUNK)) {
      const [change, length] = [tensor.loadChange(0, chunk), padded(chunk.count)];
      all += sparseKernels.sumMagnitudes(change, length);
      takeImportant(change, chunk, rows, threshold);
      kept += sparseKernels.sumMagnitudes(change, length);
      taken += sparseKernels.countNonZero(change, length);
    }
    return {
      ...rows,
      threshold,
      weightsTaken: taken / tensor.count || 0,
      changeTaken: kept / all || 0,
    };
  },

  combine(chunk, _, fusion) {
    const { experts, out, length } = chunk;
    takeImportant(experts.first, chunk, fusion, fusion.threshold);
    copyVector(out, experts.first, length);
  },

  findings: ({ threshold, weightsTaken, changeTaken }) => ({
    threshold,
    weightsTaken,
    changeTaken,
  }),

  charts: (tensors) => [
    new LayerGrid(tensors).chart(
      {
        title: 'Change taken',
        caption:
          "Share of the expert's change, by its sum of magnitudes, that passes the threshold.",
        domain: [0, 1],
      },
      (cell) => ({ value: meanFinding(cell, 'changeTaken') }),
    ),
  ],
});
