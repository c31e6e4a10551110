// Spreads a planned merge over the pool, whether it is written or only measured.
import { sumCounts } from '../../analysis/tally';
import { carryTensor, copyTensor, type CopyOrder } from '../../checkpoint/copy';
import type { TensorSink } from '../../checkpoint/types';
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { sum } from '../../compute/numbers';
import { SLICE, split, whole } from '../../compute/spans';

import type { MergeOrder } from '../../methods/merge/merger';
import { prepareOrder } from '../../methods/merge/prepare';
import { mergeSlice, type Merged } from '../../methods/merge/tasks';
import { findMergeMethod } from '../../methods/registry';
import { ProgressMeter } from '../../protocol/progress';
import type { MergedTensor } from './lineup';
import { orderOf } from './order';
import type { MergePlan } from './plan';

export async function streamTensor(
  order: MergeOrder,
  how: { sink?: TensorSink; detailed: boolean },
  context: Context,
  meter?: ProgressMeter,
): Promise<Merged> {
  const { count } = order.base;
  const method = findMergeMethod(order.method);
  if (count <= SLICE && !method.solve) {
    const counts = await runOn(context, mergeSlice, { order, ...how });
    meter?.advance(count);
    return counts;
  }
  // Preparing reads the tensor about as long as merging does.
  const preparing = method.solve ? 0.95 : method.prepare ? 0.5 : 0;
  const prepared = await prepareOrder(order, context, (share) =>
    meter?.advance(count * preparing * share),
  );
  const slices = await mapConcurrently(
    context,
    split(whole(count), SLICE),
    async (slice, inner) => {
      const counts = await runOn(inner, mergeSlice, { order, part: { slice, prepared }, ...how });
      meter?.advance(slice.count * (1 - preparing));
      return counts;
    },
  );
  return { ...sumCounts(slices), findings: method.findings?.(prepared) };
}

/** The counts of each of the plan's tensors, in its order. Without `sinkOf`, nothing is written. */
export async function streamMerge(
  plan: MergePlan,
  context: Context,
  sinkOf?: (tensor: MergedTensor) => TensorSink,
  merged = plan.lineup.merged,
): Promise<Merged[]> {
  const meter = new ProgressMeter(
    sinkOf ? 'Merging' : 'Counting',
    sum(merged.map(({ base }) => base.count)),
    context.onProgress,
  );
  // Largest first: one thread prepares a tensor, and a huge one left for last would idle the rest.
  const queue = [...merged.keys()].sort((a, b) => merged[b].base.count - merged[a].base.count);
  const counts = new Array<Merged>(merged.length);
  await mapConcurrently(context, queue, async (index, inner) => {
    const how = { sink: sinkOf?.(merged[index]), detailed: !sinkOf };
    counts[index] = await streamTensor(orderOf(plan, merged[index]), how, inner, meter);
  });
  return counts;
}

export async function copyAll(copies: Iterable<CopyOrder>, context: Context): Promise<void> {
  await mapConcurrently(context, copies, (copy, inner) =>
    runOn(inner, copy.source.dtype === copy.sink.dtype ? copyTensor : carryTensor, copy),
  );
}
