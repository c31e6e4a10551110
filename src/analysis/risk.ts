// Which tensors will suffer most when they share one quantization scale.
import { inNaturalOrder } from '../checkpoint/order';
import { floatView } from '../checkpoint/quantized';
import type { Checkpoint, Tensor } from '../checkpoint/types';
import { mapConcurrently, type Context } from '../compute/context';
import { isFloat } from '../compute/dtypes';
import { sum } from '../compute/numbers';
import type { RiskScan, TensorRisk } from '../protocol/model';
import { NOTABLE_SPARSITY } from '../protocol/model';
import { ProgressMeter } from '../protocol/progress';
import { channelLayout, singleChannel } from './channels';
import { scanRanges, type Ranges } from './ranges';

const WORST_SHOWN = 12;
const SPARSE_SHOWN = 48;
const REPORT_EVERY_MS = 250;

/** Each channel's maximum less its minimum; minus infinity where it has no finite value. */
export function channelWidths({ lows, highs }: Ranges): Float64Array {
  return highs.map((high, channel) => high - lows[channel]);
}

/** The widest channel's range over the median channel's. */
export function spreadOf(channels: Float64Array): number | null {
  // Constant channels, such as a padding token's row, cost nothing to quantize.
  const widths = channels.filter((width) => width > 0).sort();
  return widths.length > 1 ? widths[widths.length - 1] / widths[(widths.length - 1) >> 1] : null;
}

export function riskOf(name: string, ranges: Ranges): TensorRisk {
  const { min, max, mean, std, nonFinite } = ranges;
  const spread = spreadOf(channelWidths(ranges));
  const outlier =
    std && min !== null && max !== null && mean !== null
      ? Math.max(max - mean, mean - min) / std
      : null;
  return { name, spread, outlier, nonFinite };
}

function isMatrix({ shape }: Tensor): boolean {
  return shape.filter((size) => size > 1).length > 1;
}

/** A healthy matrix has a spread of about 2 and its furthest value at about 5 deviations. */
function severity({ spread, outlier }: TensorRisk): number {
  return Math.max((spread ?? 0) / 2, (outlier ?? 0) / 5);
}

function worstFirst(a: TensorRisk, b: TensorRisk): number {
  return b.nonFinite - a.nonFinite || severity(b) - severity(a) || (a.name < b.name ? -1 : 1);
}

/** Vectors are checked for NaN and infinity only: they are small, and stay unquantized. */
export async function scanRisks(
  checkpoint: Checkpoint,
  context: Context,
  onPartial?: (soFar: RiskScan) => void,
): Promise<RiskScan> {
  const tensors = floatView(checkpoint).tensors.filter(({ dtype }) => isFloat(dtype));
  const meter = new ProgressMeter(
    'Scanning',
    sum(tensors.map(({ count }) => count)),
    context.onProgress,
  );
  const scan: RiskScan = {
    scanned: 0,
    total: tensors.length,
    withNonFinite: 0,
    worst: [],
    weights: 0,
    zeros: 0,
    sparse: [],
  };
  let reported = Date.now();
  await mapConcurrently(context, tensors, async (tensor, inner) => {
    const layout = isMatrix(tensor) ? channelLayout(tensor) : singleChannel(tensor.count);
    const ranges = await scanRanges({ source: tensor.source() }, layout, inner, meter);
    const risk = riskOf(tensor.name, ranges);
    if (isMatrix(tensor)) {
      const sparsity = ranges.zeros / tensor.count;
      scan.weights += tensor.count;
      scan.zeros += ranges.zeros;
      if (sparsity > NOTABLE_SPARSITY)
        scan.sparse = inNaturalOrder(
          [...scan.sparse, { name: tensor.name, sparsity }],
          ({ name }) => name,
        ).slice(0, SPARSE_SHOWN);
    }
    scan.scanned++;
    if (risk.nonFinite > 0) scan.withNonFinite++;
    if (risk.nonFinite > 0 || isMatrix(tensor))
      scan.worst = [...scan.worst, risk].sort(worstFirst).slice(0, WORST_SHOWN);
    if (Date.now() - reported < REPORT_EVERY_MS) return;
    reported = Date.now();
    onPartial?.({ ...scan });
  });
  return scan;
}
