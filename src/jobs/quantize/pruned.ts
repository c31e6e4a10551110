// Notices a pruned model whose zeros the quantization may not keep.
import { singleChannel } from '../../analysis/channels';
import { scanRanges } from '../../analysis/ranges';
import type { Context } from '../../compute/context';
import { sourceIn } from '../../methods/model/layers';
import { formatPercent } from '../../protocol/format';
import { ProgressMeter } from '../../protocol/progress';
import type { QuantizePlan } from './plan';

/** A share of zeros that training alone does not give. */
const PRUNED = 0.2;

/** One layer stands for all that are not plainly rounded: the middle one, since a pruning spares the ends. */
export async function warningsOfLostZeros(
  { model, layers }: QuantizePlan,
  context: Context,
): Promise<string[]> {
  const moved = layers.filter(
    ({ settings, kind }) => settings.method !== 'rtn' && kind !== 'embedding',
  );
  const layer = moved.at((moved.length - 1) >> 1);
  if (!layer) return [];
  const source = sourceIn(model, layer.name);
  const meter = new ProgressMeter('Checking', source.count);
  const { zeros } = await scanRanges({ source }, singleChannel(source.count), context, meter);
  if (zeros <= PRUNED * source.count) return [];
  return [
    `${formatPercent(zeros / source.count, 0)} of the weights of ${layer.module} are zero, and ${layer.settings.method} may move them off it. Only rtn is sure to keep a pruning.`,
  ];
}
