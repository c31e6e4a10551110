// How many channels each group keeps.
import { clamp } from '../../../compute/numbers';
import type { Value } from '../../../graph/types';
import { formatPercent } from '../../../protocol/format';
import type { ParameterSpec } from '../../../protocol/methods';
import { parameterError } from '../../parameters';
import type { ChannelGroup, Channels, Widths } from './index';

export const MULTIPLE: ParameterSpec = {
  name: 'multiple',
  help: 'Widths are multiples of this, which vector units run fastest. By default 16, or less for narrow layers.',
  type: 'integer',
  min: 1,
};

const BLOCK = 16;

/** By default fine enough to come near any share. */
export function stepOf({ size }: ChannelGroup, multiple?: number): number {
  return Math.min(size, multiple ?? [BLOCK, 8, 4, 2].find((step) => size >= 4 * step) ?? 1);
}

/** A compute budget is for speed, and the runtime pads any other width to whole blocks. */
export function budgetedStepOf(group: ChannelGroup, multiple?: number): number {
  return stepOf(group, multiple ?? (group.size >= 2 * BLOCK ? BLOCK : undefined));
}

/** The nearest allowed width to this share of the group. */
export function widthAt(group: ChannelGroup, share: number, multiple?: number): number {
  const step = stepOf(group, multiple);
  return share === 1
    ? group.size
    : clamp(Math.round((share * group.size) / step) * step, step, group.size);
}

/** The groups that a layer's own sparsity settles. Where several of its layers have one, the least counts. */
export function pinnedWidths(
  channels: Channels,
  pinned: Map<Value, number>,
  multiple?: number,
): Widths {
  return new Map(
    channels.groups.flatMap((group) => {
      const own = group.producers.flatMap(({ name }) => pinned.get(name) ?? []);
      return own.length > 0 ? [[group, widthAt(group, 1 - Math.min(...own), multiple)]] : [];
    }),
  );
}

export function evenWidths(
  channels: Channels,
  share: number,
  multiple?: number,
  pinned: Widths = new Map(),
): Widths {
  return new Map(
    channels.groups.map((group) => [group, pinned.get(group) ?? widthAt(group, share, multiple)]),
  );
}

/** Narrows whichever group has lost least, until the layers have at most this share of their multiply-adds. */
export function widthsWithin(
  channels: Channels,
  compute: number,
  multiple?: number,
  pinned: Widths = new Map(),
): Widths {
  const widths = evenWidths(channels, 1, multiple, pinned);
  const whole = channels.multiplyAdds();
  while (channels.multiplyAdds(widths) > compute * whole) {
    const options = [...widths].flatMap(([group, width]) => {
      const step = budgetedStepOf(group, multiple);
      const next = (Math.ceil(width / step) - 1) * step;
      return pinned.has(group) || next === 0
        ? []
        : { group, next, left: (width + next) / group.size };
    });
    if (options.length === 0)
      throw parameterError(
        'compute',
        `The narrowest model still has ${formatPercent(channels.multiplyAdds(widths) / whole)} of the multiply-adds.`,
        'Raise it, lower multiple, or keep fewer layers whole.',
      );
    const { group, next } = options.reduce((best, each) => (each.left > best.left ? each : best));
    widths.set(group, next);
  }
  return filledUp(channels, widths, compute * whole, multiple, pinned);
}

/** Widens whichever group has lost most, for as long as one can be within so many multiply-adds. */
function filledUp(
  channels: Channels,
  given: Widths,
  budget: number,
  multiple?: number,
  pinned: Widths = new Map(),
): Widths {
  const wider = [...given]
    .filter(([group, width]) => !pinned.has(group) && width < group.size)
    .sort(([a, ofA], [b, ofB]) => ofA / a.size - ofB / b.size)
    .map(([group, width]) =>
      new Map(given).set(group, Math.min(group.size, width + budgetedStepOf(group, multiple))),
    )
    .find((widths) => channels.multiplyAdds(widths) <= budget);
  return wider ? filledUp(channels, wider, budget, multiple, pinned) : given;
}
