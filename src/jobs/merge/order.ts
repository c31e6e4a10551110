// From a planned tensor to the plain data that a thread merges, and from its counts back.
import { expertPairs } from '../../analysis/tally';
import type { Tensor, TensorSource } from '../../checkpoint/types';
import { linear } from '../../methods/merge/linear';
import type { MergeOrder } from '../../methods/merge/merger';
import type { Merged } from '../../methods/merge/tasks';
import { membersOf, type MergedTensor } from './lineup';
import type { MergePlan } from './plan';

/** A sample has a `shape` of its own. */
export type Sources = Pick<MergeOrder, 'base' | 'experts' | 'fisher'> & { shape: number[] };

export function sourcesOf(merged: MergedTensor): Sources {
  const { base, experts, fisher } = merged;
  const members = membersOf(merged);
  const ofMembers = (tensors: (Tensor | undefined)[]): (TensorSource | undefined)[] =>
    members.map((expert) => tensors[expert]?.source());
  return {
    shape: base.shape,
    base: base.source(),
    // A slice of the base alone is the average of one expert that changes nothing.
    experts: members.length > 0 ? ofMembers(experts) : [undefined],
    fisher: fisher && ofMembers(fisher),
  };
}

export function orderOf(
  { method, parameters, byTensor, seed, lineup, learned }: MergePlan,
  merged: MergedTensor,
  { shape, ...sources } = sourcesOf(merged),
): MergeOrder {
  const given = learned?.given.get(merged);
  if (learned?.start && !given) return orderOf(learned.start, merged);
  const { target, averaged } = merged;
  const tensor = {
    name: target.name,
    modulePath: target.modulePath,
    shape,
    count: sources.base.count,
    channelAxis: target.channelAxis,
    seed,
    hasBase: lineup.inputs.base !== undefined,
  };
  if (given) return { method: method.id, parameters: {}, tensor, ...sources, given };
  if (!averaged && membersOf(merged).length > 0)
    return {
      method: method.id,
      parameters: byTensor?.get(merged) ?? parameters,
      tensor,
      ...sources,
    };
  return {
    method: linear.id,
    parameters: { weight: sources.experts.map(() => 1), normalize: true },
    tensor,
    ...sources,
  };
}

/** The counts of a slice's members, in their places among all the experts. */
export function forAllExperts(counts: Merged, { experts, slice }: MergedTensor): Merged {
  if (!slice) return counts;
  const memberOf = experts.map((_, expert) => slice.members.indexOf(expert));
  const spread = (values: number[]): number[] => memberOf.map((member) => values[member] ?? 0);
  const counted = expertPairs(slice.members.length).map(String);
  const signs = expertPairs(experts.length).flatMap((pair) => {
    const at = counted.indexOf(
      String(pair.map((expert) => memberOf[expert]).sort((a, b) => a - b)),
    );
    return at < 0 ? [0, 0] : counts.signs.slice(2 * at, 2 * at + 2);
  });
  return {
    ...counts,
    wins: spread(counts.wins),
    signs,
    changeProducts: spread(counts.changeProducts),
    squaredChanges: spread(counts.squaredChanges),
  };
}
