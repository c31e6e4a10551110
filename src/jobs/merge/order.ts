// From a planned tensor to the plain data that a thread merges.
import { linear } from '../../methods/merge/linear';
import type { MergeOrder } from '../../methods/merge/merger';
import type { MergedTensor } from './lineup';
import type { MergePlan } from './plan';

/** A sample has a `shape` of its own. */
export type Sources = Pick<MergeOrder, 'base' | 'experts' | 'fisher'> & { shape: number[] };

export function sourcesOf({ base, experts, fisher }: MergedTensor): Sources {
  return {
    shape: base.shape,
    base: base.source(),
    experts: experts.map((tensor) => tensor?.source()),
    fisher: fisher?.map((tensor) => tensor?.source()),
  };
}

export function orderOf(
  { method, parameters, seed, lineup }: MergePlan,
  merged: MergedTensor,
  { shape, ...sources } = sourcesOf(merged),
): MergeOrder {
  const { target, averaged, experts } = merged;
  const tensor = {
    name: target.name,
    modulePath: target.modulePath,
    shape,
    count: sources.base.count,
    channelAxis: target.channelAxis,
    seed,
    hasBase: lineup.inputs.base !== undefined,
  };
  if (!averaged) return { method: method.id, parameters, tensor, ...sources };
  return {
    method: linear.id,
    parameters: { weight: experts.map(() => 1), normalize: true },
    tensor,
    ...sources,
  };
}
