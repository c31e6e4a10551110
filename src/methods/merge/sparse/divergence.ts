// How far an expert's rows are from the base's, each read as the logits of a distribution.
import { LARGEST_FLOAT32 } from '../../../compute/dtypes';
import type { Pointer } from '../../../compute/kernels';
import { CHUNK } from '../../../compute/memory';
import { clamp, sum } from '../../../compute/numbers';
import { split, whole, type Span } from '../../../compute/spans';
import { sparseKernels } from '../../../compute/sparseKernels';
import type { TensorPass } from '../define';

/** Added to every probability. */
const FLOOR = 1e-8;

/** The expert's values and the base's in a part of a row. */
type PairLoader = (part: Span) => [Pointer, Pointer];

function logSumExp(values: Pointer, count: number): number {
  const largest = sparseKernels.largestValue(values, count);
  return largest + Math.log(sparseKernels.sumExponentials(values, largest, count));
}

function logAddExp(left: number, right: number): number {
  const [low, high] = left < right ? [left, right] : [right, left];
  return low === -Infinity ? high : high + Math.log1p(Math.exp(low - high));
}

function divergenceOf(row: Span, load: PairLoader): number {
  const parts = [...split(row, CHUNK)];
  let [expertShift, baseShift] = [-Infinity, -Infinity];
  for (const part of parts) {
    const [expert, base] = load(part);
    expertShift = logAddExp(expertShift, logSumExp(expert, part.count));
    baseShift = logAddExp(baseShift, logSumExp(base, part.count));
  }
  const terms = parts.map((part) => {
    const [expert, base] = load(part);
    return sparseKernels.softmaxDivergence(expert, expertShift, base, baseShift, FLOOR, part.count);
  });
  // NaN comes from a row that is not finite, which loading its change then accepts or refuses.
  return clamp(sum(terms) || 0, 0, LARGEST_FLOAT32);
}

/** For each row, the Kullback-Leibler divergence of the first expert's softmax from the base's. */
export function rowDivergences(tensor: TensorPass, columns: number): Float32Array {
  const divergences = new Float32Array(tensor.count / columns);
  const load: PairLoader = (part) => [tensor.loadWeights(0, part), tensor.loadBase(part)];
  const rowsAtOnce = Math.max(1, Math.floor(CHUNK / columns));
  for (const band of split(whole(tensor.count), rowsAtOnce * columns)) {
    const held = band.count <= CHUNK ? load(band) : undefined;
    for (const row of split(band, columns)) {
      const skipped = (row.start - band.start) * 4;
      divergences[row.start / columns] = divergenceOf(
        row,
        held ? () => [held[0] + skipped, held[1] + skipped] : load,
      );
    }
  }
  return divergences;
}
