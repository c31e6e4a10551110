// Spreads a planned merge over the pool, whether it is written or only measured.
import { sumCounts, type Counts } from '../../analysis/tally';
import type { TensorSink } from '../../checkpoint/types';
import { mapConcurrently, runOn, type Context } from '../../compute/context';
import { SLICE, split, sum, whole } from '../../compute/spans';
import { linear } from '../../methods/merge/linear';
import type { MergeOrder } from '../../methods/merge/merger';
import { mergeSlice, prepareTensor } from '../../methods/merge/tasks';
import { findMergeMethod } from '../../methods/registry';
import { ProgressMeter } from '../../protocol/progress';
import type { MergedTensor } from './lineup';
import type { MergePlan } from './plan';

export type Sources = Pick<MergeOrder, 'base' | 'experts' | 'fisher'>;

export function sourcesOf({ base, experts, fisher }: MergedTensor): Sources {
  return {
    base: base.source(),
    experts: experts.map((tensor) => tensor?.source()),
    fisher: fisher?.map((tensor) => tensor?.source()),
  };
}

export function orderOf(
  { method, parameters }: MergePlan,
  tensor: MergedTensor,
  sources = sourcesOf(tensor),
): MergeOrder {
  if (!tensor.averaged) return { method: method.id, parameters, ...sources };
  return {
    method: linear.id,
    parameters: { weight: tensor.experts.map(() => 1), normalize: true },
    ...sources,
  };
}

export async function streamTensor(
  order: MergeOrder,
  how: { sink?: TensorSink; detailed: boolean },
  context: Context,
  meter?: ProgressMeter,
): Promise<Counts> {
  const { count } = order.base;
  if (count <= SLICE) {
    const counts = await runOn(context, mergeSlice, { order, ...how });
    meter?.advance(count);
    return counts;
  }
  // Preparing reads the tensor about as long as merging does.
  const preparing = findMergeMethod(order.method).prepare ? 0.5 : 0;
  const prepared = preparing > 0 ? await runOn(context, prepareTensor, order) : undefined;
  meter?.advance(count * preparing);
  const slices = await mapConcurrently(
    context,
    split(whole(count), SLICE),
    async (slice, inner) => {
      const counts = await runOn(inner, mergeSlice, { order, part: { slice, prepared }, ...how });
      meter?.advance(slice.count * (1 - preparing));
      return counts;
    },
  );
  return sumCounts(slices);
}

/** The counts of each of the plan's tensors, in its order. Without `sinkOf`, nothing is written. */
export async function streamMerge(
  plan: MergePlan,
  context: Context,
  sinkOf?: (tensor: MergedTensor) => TensorSink,
): Promise<Counts[]> {
  const { merged } = plan.lineup;
  const meter = new ProgressMeter(
    sinkOf ? 'Merging' : 'Counting',
    sum(merged.map(({ base }) => base.count)),
    context.onProgress,
  );
  // Largest first: one thread prepares a tensor, and a huge one left for last would idle the rest.
  const queue = [...merged.keys()].sort((a, b) => merged[b].base.count - merged[a].base.count);
  const counts = new Array<Counts>(merged.length);
  await mapConcurrently(context, queue, async (index, inner) => {
    const how = { sink: sinkOf?.(merged[index]), detailed: !sinkOf };
    counts[index] = await streamTensor(orderOf(plan, merged[index]), how, inner, meter);
  });
  return counts;
}
