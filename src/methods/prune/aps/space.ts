// The networks to choose from: a few widths for each group of channels.
import { allOf } from '../../../compute/numbers';
import { InputError } from '../../../protocol/errors';
import { formatPercent } from '../../../protocol/format';
import type { ChannelGroup, Channels, Widths } from '../../model/channels';
import { budgetedStepOf, widthAt } from '../../model/channels/widths';
import { parameterError } from '../../parameters';
import type { Subject } from '../../rework';
import { settledWidths } from '../targets';
import type { ApsParameters } from './index';

/** Layers that a residual connection or a depthwise convolution ties make one choice. */
export interface Dimension {
  group: ChannelGroup;
  /** In rising order. Just one where a rule settles it. */
  candidates: number[];
}

/** For each dimension, which of its candidates. */
export type Choice = number[];

export interface Space {
  dimensions: Dimension[];
  widthsOf(choice: Choice): Widths;
  /** As a share of the original's multiply-adds. Dimensions that are not chosen yet count as their narrowest. */
  costOf(choice: Choice): number;
}

export function nameOf({ group }: Dimension): string {
  return group.producers[0].module;
}

/** Refuses a budget that no network meets. */
export function spaceOf(subject: Subject, channels: Channels, parameters: ApsParameters): Space {
  const { candidates: count, multiple, compute } = parameters;
  const settled = settledWidths(subject, channels, parameters);
  const dimensions = channels.groups.map((group) => ({
    group,
    candidates: [
      ...new Set(
        allOf(count).map(
          (at) =>
            settled.get(group) ?? widthAt(group, (at + 1) / count, budgetedStepOf(group, multiple)),
        ),
      ),
    ],
  }));
  const widthsOf = (choice: Choice): Widths =>
    new Map(dimensions.map(({ group, candidates }, at) => [group, candidates[choice.at(at) ?? 0]]));
  const whole = channels.multiplyAdds();
  const costOf = (choice: Choice): number => channels.multiplyAdds(widthsOf(choice)) / whole;
  if (dimensions.every(({ candidates }) => candidates.length === 1))
    throw new InputError(
      subject.path,
      'These settings leave no width to choose.',
      'Keep fewer layers, or set multiple=1.',
    );
  if (costOf([]) > compute)
    throw parameterError(
      'compute',
      `The narrowest candidates still have ${formatPercent(costOf([]))} of the multiply-adds.`,
      'Raise it or candidates, lower multiple, or keep fewer layers whole.',
    );
  return { dimensions, widthsOf, costOf };
}
