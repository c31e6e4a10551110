// Which weights or channels the pruned path does without, chosen anew from the dense weights.
import type { Context } from '../../../compute/context';
import { elementCount } from '../../../compute/dtypes';
import { allOf, sum } from '../../../compute/numbers';
import type { Value, Weights } from '../../../graph/types';
import { Channels, type ChannelGroup, type Kept, type Widths } from '../../model/channels';
import { budgetedStepOf, stepOf } from '../../model/channels/widths';
import type { Layer } from '../../model/types';
import type { Assignment, Course, Reworked } from '../../rework';
import { valuesIn } from '../../training/trainee';
import { zerosAmong } from '../masks';
import type { Thinning } from '../parameters';
import { masksOf, outlookOf, settledWidths, widthsOf, type Target } from '../targets';
import { USUAL } from './parameters';

/** By layer: 1 for each weight or channel that stays. */
export type Choice = Map<Value, Float32Array>;

export interface Chooser {
  unit: 'weights' | 'channels';
  /** The layers that lose some. */
  layers: Layer[];
  /** All weights that get a mask. */
  masked: Value[];
  course: Pick<Course, 'onnx' | 'outlook' | 'notes'>;
  /** Before the first step. */
  whole(): Choice;
  /** `progress` is the share of the final sparsity. */
  choose(weights: Weights, progress: number): Choice;
  masksOf(choice: Choice): Weights;
  /** From the masked weights. */
  resultOf(weights: Weights, choice: Choice): Pick<Reworked, 'weights' | 'narrowing'>;
}

/** The share of zeros. */
export function sparsityIn(tensors: Weights): number {
  let [zeros, count] = [0, 0];
  for (const values of tensors.values()) {
    for (let at = 0; at < values.length; at++) zeros += Number(values[at] === 0);
    count += values.length;
  }
  return zeros / count;
}

const ones = (count: number): Float32Array => new Float32Array(count).fill(1);

export function singleWeights(targets: Target[]): Chooser {
  const layers = targets.map(({ layer }) => layer);
  return {
    unit: 'weights',
    layers,
    masked: layers.map(({ name }) => name),
    course: { outlook: outlookOf(targets) },
    whole: () => new Map(layers.map(({ name, shape }) => [name, ones(elementCount(shape))])),
    choose: (weights, progress) => masksOf(targets, weights, progress),
    masksOf: (choice) => choice,
    resultOf: (weights) => ({ weights }),
  };
}

/** Takes the weakest channels of all these groups, as many at a time as keeps each width allowed. */
export function narrowedAcross(
  strengths: Map<ChannelGroup, number[]>,
  isEnough: (widths: Widths) => boolean,
  stepIn: (group: ChannelGroup) => number = stepOf,
): Widths {
  const widths: Widths = new Map([...strengths.keys()].map((group) => [group, group.size]));
  const sorted = [...strengths].map(([group, own]) => ({
    group,
    falling: own.toSorted((a, b) => b - a),
  }));
  while (!isEnough(widths)) {
    const options = sorted.flatMap(({ group, falling }) => {
      const [width, step] = [widths.get(group) ?? 0, stepIn(group)];
      const next = (Math.ceil(width / step) - 1) * step;
      return next > 0
        ? { group, next, loss: sum(falling.slice(next, width)) / (width - next) }
        : [];
    });
    if (options.length === 0) break;
    const { group, next } = options.reduce((best, each) => (each.loss < best.loss ? each : best));
    widths.set(group, next);
  }
  return widths;
}

/** The norm of each channel's filters over the root of their size, so that large filters are not favoured. */
function strengthsOf(channels: Channels, group: ChannelGroup, weights: Weights): number[] {
  const { sums, count } = channels.squares(group, weights, 'filters');
  return Array.from(sums, (squares) => Math.sqrt(squares / count));
}

/** Of equal ones, the earlier go first. */
function strongest(strengths: number[], width: number): Float32Array {
  const stays = ones(strengths.length);
  const rising = allOf(strengths.length).sort((a, b) => strengths[a] - strengths[b]);
  for (const channel of rising.slice(0, strengths.length - width)) stays[channel] = 0;
  return stays;
}

export async function wholeChannels(
  assignment: Assignment,
  parameters: Thinning,
  context: Context,
): Promise<Chooser> {
  const { sparsity = USUAL.channels, compute, multiple, scope } = parameters;
  const channels = await Channels.of(assignment, context);
  const { groups } = channels;
  const even = widthsOf(assignment, channels, parameters, USUAL.channels);
  const fixed = scope === 'global' ? settledWidths(assignment, channels, parameters) : even;
  const ranked = groups.filter((group) => !fixed.has(group));
  const rankedCount = sum(ranked.map(({ size }) => size));

  function widthsAt(strengths: Map<ChannelGroup, number[]>, progress: number): Widths {
    const ramped = [...fixed].map(
      ([group, last]) => [group, group.size - zerosAmong(group.size - last, progress)] as const,
    );
    const isEnough = (widths: Widths): boolean =>
      compute === undefined
        ? rankedCount - sum([...widths.values()]) >= zerosAmong(rankedCount, progress * sparsity)
        : channels.multiplyAdds(new Map([...ramped, ...widths])) <=
          (1 - progress * (1 - compute)) * channels.multiplyAdds();
    const open = new Map([...strengths].filter(([group]) => !fixed.has(group)));
    return new Map([
      ...ramped,
      ...narrowedAcross(open, isEnough, (group) =>
        (compute === undefined ? stepOf : budgetedStepOf)(group, multiple),
      ),
    ]);
  }

  const keyOf = ({ producers }: ChannelGroup): Value => producers[0].name;
  const keptIn = (choice: Choice): Kept =>
    new Map(
      groups.map((group) => {
        const stays = valuesIn(choice, keyOf(group));
        return [group, allOf(group.size).filter((channel) => stays[channel])];
      }),
    );
  const shapes = new Map<Value, number[] | null>(channels.shapes(fixed));
  for (const { value, runs } of channels.places)
    if (runs.some(({ group }) => ranked.includes(group))) shapes.set(value, null);
  return {
    unit: 'channels',
    layers: groups.flatMap(({ producers }) => producers),
    masked: channels.places.flatMap(({ value, role }) =>
      role !== 'statistic' && assignment.graph.weights.has(value) ? value : [],
    ),
    course: { onnx: 'needed', outlook: { shapes }, notes: channels.notes() },
    whole: () => new Map(groups.map((group) => [keyOf(group), ones(group.size)])),
    choose(weights, progress) {
      const strengths = new Map(groups.map((x) => [x, strengthsOf(channels, x, weights)]));
      const widths = widthsAt(strengths, progress);
      return new Map(
        [...strengths].map(([x, own]) => [keyOf(x), strongest(own, widths.get(x) ?? x.size)]),
      );
    },
    masksOf: (choice) => channels.masks(keptIn(choice)),
    resultOf: (weights, choice) => ({
      weights: channels.slice(weights, keptIn(choice)),
      narrowing: channels.narrowing(keptIn(choice)),
    }),
  };
}
