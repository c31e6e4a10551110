// The step that thins a layer after each update: by single weights, or by its input channels.
import { descendingOrder } from '../../../compute/linalg';
import { allOf } from '../../../compute/numbers';
import type { ChannelGroup, Kept, Place, Widths } from '../../model/channels';
import { maskOf, zerosAmong } from '../masks';

/** Changes the rows in place, at `progress` of the sparsity, and says what is left. */
export type Shrink = (rows: Float32Array, progress: number) => { mask: Float32Array; kept: Kept };

/** Sizes are those with the BatchNorm folded, which multiplies each row by its gain. */
export function shrinkWeights(gains: Float32Array, sparsity: number, isSoft: boolean): Shrink {
  return (rows, progress) => {
    const width = rows.length / gains.length;
    const sizes = new Float32Array(rows.length);
    gains.forEach((gain, row) => {
      for (let at = row * width; at < (row + 1) * width; at++)
        sizes[at] = Math.abs(gain * rows[at]);
    });
    const mask = maskOf(sizes, zerosAmong(rows.length, progress * sparsity));
    const lambda = isSoft
      ? sizes.reduce((most, size, at) => (mask[at] ? most : Math.max(most, size)), 0)
      : 0;
    for (let at = 0; at < rows.length; at++) {
      if (!mask[at]) rows[at] = 0;
      else if (lambda > 0) rows[at] *= 1 - lambda / sizes[at];
    }
    return { mask, kept: new Map() };
  };
}

/** The columns of a layer's rows that read one group: `span` of them for each channel. */
export interface Stretch {
  group: ChannelGroup;
  start: number;
  span: number;
}

export function stretchesOf({ runs }: Place, width: number): Stretch[] {
  const taps = width / runs.reduce((total, { group, each }) => total + group.size * each, 0);
  let end = 0;
  return runs.map(({ group, each }) => {
    const start = end;
    end += group.size * each * taps;
    return { group, start, span: each * taps };
  });
}

/** For each channel of the group: the squared norm of the folded weights that read it. */
export function squaredNorms(
  rows: Float32Array,
  gains: Float32Array,
  stretches: Stretch[],
  group: ChannelGroup,
): Float64Array {
  const width = rows.length / gains.length;
  const squares = new Float64Array(group.size);
  for (const { start, span } of stretches.filter((each) => each.group === group))
    gains.forEach((gain, row) => {
      for (let at = 0; at < group.size * span; at++)
        squares[Math.floor(at / span)] += (gain * rows[row * width + start + at]) ** 2;
    });
  return squares;
}

export interface ChannelGoal {
  stretches: Stretch[];
  widths: Widths;
  /** What earlier layers have settled. */
  settled: Kept;
  /** The squared norms in the later layers that read a group, which will lose the same channels. */
  elsewhere: Map<ChannelGroup, Float64Array>;
}

/** For each channel: what its weights are multiplied by. */
function factorsOf(norms: Float64Array, kept: number[], isSoft: boolean): Float64Array {
  const stays = new Set(kept);
  const lambda = isSoft
    ? norms.reduce((most, norm, at) => (stays.has(at) ? most : Math.max(most, norm)), 0)
    : 0;
  return norms.map((norm, at) => (stays.has(at) ? 1 - (lambda && lambda / norm) : 0));
}

export function shrinkChannels(
  gains: Float32Array,
  { stretches, widths, settled, elsewhere }: ChannelGoal,
  isSoft: boolean,
): Shrink {
  return (rows, progress) => {
    const width = rows.length / gains.length;
    const [factors, stays] = [1, 1].map((one) => new Float32Array(width).fill(one));
    const kept: Kept = new Map();
    for (const { group, start, span } of stretches) {
      const goal = widths.get(group);
      if (goal === undefined) continue;
      const others = elsewhere.get(group);
      const norms = squaredNorms(rows, gains, stretches, group).map((square, at) =>
        Math.sqrt(square + (others?.[at] ?? 0)),
      );
      const left = group.size - zerosAmong(group.size - goal, progress);
      const chosen =
        settled.get(group) ??
        descendingOrder(norms)
          .slice(0, left)
          .sort((a, b) => a - b);
      kept.set(group, chosen);
      const own = factorsOf(norms, chosen, isSoft && !settled.has(group));
      stays.fill(0, start, start + group.size * span);
      for (const at of chosen) stays.fill(1, start + at * span, start + (at + 1) * span);
      for (const at of allOf(group.size))
        factors.fill(own[at], start + at * span, start + (at + 1) * span);
    }
    const mask = new Float32Array(rows.length);
    for (let start = 0; start < rows.length; start += width) {
      mask.set(stays, start);
      for (let at = 0; at < width; at++) rows[start + at] *= factors[at];
    }
    return { mask, kept };
  };
}
