// Stretches each channel by a power of two, so that one grid suits them all.
import { bytesAt, floatsAt, vectorOf, withScratch } from '../../../compute/memory';
import { clamp } from '../../../compute/numbers';
import { defineTask } from '../../../compute/tasks';
import { widthOf } from '../../model/layout';
import { allocateGrid, finestScale, spanRanges, type GridScheme } from '../grid/band';
import type { Matrix } from '../grid/bands';
import { channelRanges, lossesOf, type Grid } from '../grid/grid';

/** A shift is stored in 4 bits. */
export const LARGEST_SHIFT = 15;
const POWERS = Array.from({ length: LARGEST_SHIFT + 1 }, (_, shift) => 2 ** shift);
const MOST_THRESHOLDS = 64;
const CLIP_SHARES = Array.from({ length: 51 }, (_, step) => (100 - step) / 100);
/** A search rounds about this many weights in all, but always tries a few sets of shifts. */
const [SEARCHED_WEIGHTS, FEWEST_TRIALS] = [1 << 18, 4];
/** A step of fewer units than this would coarsen the whole layer, by being rounded up to whole ones. */
const FEWEST_UNITS = 32;

export type Extremes = ReturnType<typeof channelRanges>;

/** Channel i has the step `scale / 2 ** shifts[i]`. */
export interface Shifted {
  shifts: Uint8Array;
  scale: number;
  zero: number;
  /** The channels whose shift was lowered to keep their step from getting too small. */
  lowered: number[];
}

export interface ShiftRequest {
  matrix: Matrix;
  scheme: GridScheme;
  search: boolean;
  /** Per channel: what its step has to exceed. */
  leastSteps?: Float64Array;
}

/** How many doublings take each channel to the widest one's range. An all-zero channel gets none. */
function octavesOf({ lows, highs }: Extremes): Float64Array {
  const reaches = Float64Array.from(highs, (high, channel) => Math.max(high, -lows[channel]));
  const widest = reaches.reduce((a, b) => Math.max(a, b));
  return reaches.map((reach) =>
    reach > 0 ? Math.min(Math.log2(widest / reach), LARGEST_SHIFT) : 0,
  );
}

/**
 * The shifts for the widest channel's range as the target, and then for each larger target that
 * changes one. Twice the target only adds 1 to every shift, so one octave holds all there are.
 */
function candidateShifts(extremes: Extremes, search: boolean): Uint8Array[] {
  const octaves = octavesOf(extremes);
  const fractions = octaves.map((octave) => octave - Math.floor(octave));
  let thresholds = search ? [...new Set(fractions)].filter((fraction) => fraction > 0) : [];
  if (thresholds.length > MOST_THRESHOLDS)
    thresholds = Array.from({ length: MOST_THRESHOLDS }, (_, at) => (at + 0.5) / MOST_THRESHOLDS);
  const plain = Uint8Array.from(octaves, Math.floor);
  return [1, ...thresholds].map((threshold) => {
    const shifts = plain.slice();
    for (let at = 0; at < shifts.length; at++) if (fractions[at] >= threshold) shifts[at]++;
    return shifts;
  });
}

/** One affine grid over `share` of the range of all the shifted weights. */
export function spanShifted(
  { lows, highs }: Extremes,
  shifts: Uint8Array,
  scheme: GridScheme,
  share = 1,
): Pick<Shifted, 'scale' | 'zero'> {
  let [low, high, most] = [0, 0, 1];
  for (let channel = 0; channel < shifts.length; channel++) {
    const power = POWERS[shifts[channel]];
    low = Math.min(low, lows[channel] * power);
    high = Math.max(high, highs[channel] * power);
    most = Math.max(most, power);
  }
  // Fitted as the finest of the steps: if the scales' type holds that one, it holds its doublings.
  return withScratch(() => {
    const { scales, zeros } = spanRanges(
      allocateGrid(scheme.bits, [1, 1, 1]),
      [vectorOf([low / most]), vectorOf([high / most])],
      scheme,
      share,
    );
    return { scale: floatsAt(scales, 1)[0] * most, zero: bytesAt(zeros, 1)[0] };
  });
}

/** Lowering a shift can narrow the range and with it every step, so this repeats until none is lowered. */
function withinLimits(
  { scheme, leastSteps }: ShiftRequest,
  extremes: Extremes,
  wanted: Uint8Array,
  share: number,
): Shifted {
  const [shifts, lowered] = [wanted.slice(), new Set<number>()];
  const storable = FEWEST_UNITS * finestScale(scheme);
  for (;;) {
    const { scale, zero } = spanShifted(extremes, shifts, scheme, share);
    let isSettled = true;
    for (let channel = 0; channel < shifts.length; channel++) {
      const least = Math.max(storable, leastSteps?.[channel] ?? 0);
      if (shifts[channel] === 0 || scale > least * POWERS[shifts[channel]]) continue;
      shifts[channel]--;
      lowered.add(channel);
      isSettled = false;
    }
    if (isSettled) return { shifts, scale, zero, lowered: [...lowered].sort((a, b) => a - b) };
  }
}

export function gridOf({ shifts, scale, zero }: Shifted, matrix: Matrix, bits: number): Grid {
  const scales = new Float32Array(shifts.length);
  for (let channel = 0; channel < shifts.length; channel++)
    scales[channel] = scale / POWERS[shifts[channel]];
  return {
    bits,
    groupSize: widthOf(matrix),
    scales,
    zeros: new Uint8Array(shifts.length).fill(zero),
  };
}

/** Over many weights, the squared error of rounding is in proportion to the squared steps. */
function expectedError({ shifts, scale }: Shifted, { lows, highs }: Extremes): number {
  let total = 0;
  for (let channel = 0; channel < shifts.length; channel++) {
    const step = scale / POWERS[shifts[channel]];
    if (lows[channel] !== 0 || highs[channel] !== 0) total += step * step;
  }
  return total;
}

/** The error is in the weights' own units, not in the shifted ones. */
function leastError({ matrix, scheme }: ShiftRequest, trials: Shifted[]): Shifted {
  if (trials.length === 1) return trials[0];
  const grids = trials.map((trial) => gridOf(trial, matrix, scheme.bits));
  const errors = lossesOf(matrix, grids).map(({ error }) => error);
  return trials[errors.reduce((best, error, at) => (error < errors[best] ? at : best), 0)];
}

export function fitShifts(request: ShiftRequest): Shifted & Extremes {
  const { matrix, scheme, search } = request;
  const extremes = channelRanges(matrix);
  const [plain, ...others] = candidateShifts(extremes, search).map((shifts) =>
    withinLimits(request, extremes, shifts, 1),
  );
  const affordable = SEARCHED_WEIGHTS / (matrix.channels * widthOf(matrix));
  const promising = others
    .map((trial) => ({ trial, error: expectedError(trial, extremes) }))
    .sort((a, b) => a.error - b.error)
    .slice(0, clamp(affordable, FEWEST_TRIALS, MOST_THRESHOLDS))
    .map(({ trial }) => trial);
  const chosen = leastError(request, [plain, ...promising]);

  const shares = scheme.clip === 'mse' ? CLIP_SHARES : [scheme.clip];
  const clipped = leastError(
    request,
    shares.map((share) => withinLimits(request, extremes, chosen.shifts, share)),
  );
  const lowered = [...new Set([...chosen.lowered, ...clipped.lowered])];
  return { ...clipped, lowered, ...extremes };
}

export const fitShiftsTask = defineTask('fitShifts', fitShifts);
