// Fitting, rounding and restoring one band, inside the kernels' memory.
import type { Dtype } from '../../../compute/dtypes';
import { kernels, type Groups, type Pointer } from '../../../compute/kernels';
import {
  allocate,
  allocateVector,
  allocateZeroed,
  bytesAt,
  doublesAt,
  floatsAt,
} from '../../../compute/memory';
import type { Scheme } from '../../../protocol/quantize';

/** A scheme, and the type that its scales are stored in if that is not float32. */
export interface GridScheme extends Scheme {
  scaleType?: Dtype;
}

/** A scale and a zero point for each group of a band. */
export interface BandGrid {
  bits: number;
  groups: Groups;
  scales: Pointer;
  zeros: Pointer;
}

/** Sums of squares: of what rounding changed, and of the weights. */
export interface Loss {
  error: number;
  energy: number;
}

export const NO_LOSS: Loss = { error: 0, energy: 0 };

export function addLoss(a: Loss, b: Loss): Loss {
  return { error: a.error + b.error, energy: a.energy + b.energy };
}

export function lossBetween(values: Float32Array, reference: Float32Array): Loss {
  let [error, energy] = [0, 0];
  for (let at = 0; at < reference.length; at++) {
    error += (values[at] - reference[at]) ** 2;
    energy += reference[at] ** 2;
  }
  return { error, energy };
}

export function relativeError({ error, energy }: Loss): number {
  return energy > 0 ? Math.sqrt(error / energy) : 0;
}

/** The low bits of a float32 that each type lacks, and the step of its smallest values. */
const SCALE_PRECISION: Partial<Record<Dtype, [number, number]>> = {
  F16: [13, 2 ** -24],
  BF16: [16, 2 ** -126],
};

/** Every scale of this type is a multiple of it. */
export function finestScale({ scaleType = 'F32' }: GridScheme): number {
  return SCALE_PRECISION[scaleType]?.[1] ?? 2 ** -126;
}

/** The shares of a range that a search tries. A whole tensor's outliers lie further out than a row's. */
export function clipShares({ clip, granularity }: Scheme): number[] {
  if (clip !== 'mse') return [clip];
  return Array.from({ length: granularity === 'tensor' ? 64 : 24 }, (_, step) => 2 ** (-step / 16));
}

export function groupCount([rows, columns, groupSize]: Groups): number {
  return rows * Math.ceil(columns / groupSize);
}

export function allocateGrid(bits: number, groups: Groups): BandGrid {
  return {
    bits,
    groups,
    scales: allocateVector(groupCount(groups)),
    zeros: allocate(groupCount(groups)),
  };
}

export function bandRanges(values: Pointer, groups: Groups): [lows: Pointer, highs: Pointer] {
  const [lows, highs] = [allocateVector(groupCount(groups)), allocateVector(groupCount(groups))];
  kernels.groupRanges(lows, highs, values, ...groups);
  return [lows, highs];
}

export function spanRanges(
  grid: BandGrid,
  ranges: [Pointer, Pointer],
  { symmetric, scaleType = 'F32' }: GridScheme,
  share: number,
): BandGrid {
  const precision = SCALE_PRECISION[scaleType] ?? [0, 2 ** -126];
  kernels.fitScales(
    grid.scales,
    grid.zeros,
    ...ranges,
    groupCount(grid.groups),
    grid.bits,
    symmetric,
    share,
    ...precision,
  );
  return grid;
}

export interface RoundedBand extends Loss {
  codes: Pointer;
  /** Float64, per group. */
  errors: Pointer;
}

/** `into` is an earlier result for the same band, whose memory is used again. */
export function roundBand(
  values: Pointer,
  { bits, groups, scales, zeros }: BandGrid,
  into?: RoundedBand,
): RoundedBand {
  const { codes, errors } = into ?? {
    codes: allocate(groups[0] * groups[1]),
    errors: allocate(groupCount(groups) * 8),
  };
  const totals = allocateZeroed(16);
  kernels.roundGroups(codes, errors, totals, values, scales, zeros, ...groups, bits);
  const [error, energy] = doublesAt(totals, 2);
  return { codes, errors, error, energy };
}

/** A grid for each group from its own range. With a search, each keeps the share that suits it. */
export function fitBand(values: Pointer, groups: Groups, scheme: GridScheme): BandGrid {
  const ranges = bandRanges(values, groups);
  const [first, ...others] = clipShares(scheme);
  const best = spanRanges(allocateGrid(scheme.bits, groups), ranges, scheme, first);
  if (others.length === 0) return best;

  const count = groupCount(groups);
  const trial = allocateGrid(scheme.bits, groups);
  const rounded = roundBand(values, best);
  const least = doublesAt(rounded.errors, count).slice();
  for (const share of others) {
    roundBand(values, spanRanges(trial, ranges, scheme, share), rounded);
    const errors = doublesAt(rounded.errors, count);
    const [scales, bestScales] = [trial, best].map((grid) => floatsAt(grid.scales, count));
    const [zeros, bestZeros] = [trial, best].map((grid) => bytesAt(grid.zeros, count));
    for (let group = 0; group < count; group++) {
      if (errors[group] >= least[group]) continue;
      least[group] = errors[group];
      bestScales[group] = scales[group];
      bestZeros[group] = zeros[group];
    }
  }
  return best;
}

export function restoreBand(codes: Pointer, { groups, scales, zeros }: BandGrid): Pointer {
  const out = allocateVector(groups[0] * groups[1]);
  kernels.restoreGroups(out, codes, scales, zeros, ...groups);
  return out;
}
