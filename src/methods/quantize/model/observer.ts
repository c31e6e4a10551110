// Chooses a range for each activation from what it holds on the examples.
import { kernels } from '../../../compute/kernels';
import {
  allocateVector,
  allocateZeroed,
  CHUNK,
  floatsAt,
  withScratch,
  wordsAt,
} from '../../../compute/memory';
import { clamp, sum } from '../../../compute/numbers';
import { split, whole } from '../../../compute/spans';
import type { Range } from '../grid/grid';
import type { ActivationGrid } from './types';

export const CALIBRATIONS = ['minmax', 'percentile', 'mse', 'per_example'] as const;

export interface Calibration {
  calibration: (typeof CALIBRATIONS)[number];
  /** The share of the values, in percent, that lies below the top of the range; as many lie above its bottom. */
  percentile: number;
  activation_bits: number;
}

const BINS = 2047;
/** Room for the bins and one more for non-finite values, as a power of two for masking. */
const COUNTERS = 2048;
const EXAMPLE_TAIL = 0.01;

/** The grid of `bits` that spans a range and holds 0 exactly. */
export function gridOver([low, high]: Range, bits: number): ActivationGrid {
  const top = 2 ** bits - 1;
  const scale = Math.fround((Math.max(high, 0) - Math.min(low, 0)) / top) || 1;
  const zero = clamp(Math.round(-low / scale), 0, top);
  return { scale, low: 0 - zero, high: top - zero };
}

function inChunks(values: Float32Array, visit: (vector: number, count: number) => void): void {
  withScratch(() => {
    const vector = allocateVector();
    for (const { start, count } of split(whole(values.length), CHUNK)) {
      floatsAt(vector, count).set(values.subarray(start, start + count));
      visit(vector, count);
    }
  });
}

/** NaN if any value is. */
export function rangeOf(values: Float32Array): Range {
  let [low, high] = [0, 0];
  inChunks(values, (vector, count) => {
    const ends = allocateVector(2);
    kernels.groupRanges(ends, ends + 4, vector, 1, count, count);
    floatsAt(vector, count + 16).fill(0, count);
    const isOrdered = kernels.allWithin(vector, -Infinity, Infinity, count);
    const [least, most] = floatsAt(ends, 2);
    [low, high] = isOrdered ? [Math.min(low, least), Math.max(high, most)] : [NaN, NaN];
  });
  return [low, high];
}

function quantile(values: number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const place = share * (sorted.length - 1);
  return (
    sorted[Math.floor(place)] + (place % 1) * (sorted[Math.ceil(place)] - sorted[Math.floor(place)])
  );
}

/** Sees one activation on every example, and for some calibrations on every example again. */
export class Observer {
  private readonly ranges: Range[] = [];
  private readonly counts = new Float64Array(BINS);
  private zeros = 0;

  get range(): Range {
    return [
      Math.min(...this.ranges.map(([low]) => low)),
      Math.max(...this.ranges.map(([, high]) => high)),
    ];
  }

  static needsSecondPass({ calibration }: Calibration): boolean {
    return calibration === 'percentile' || calibration === 'mse';
  }

  firstPass(values: Float32Array): void {
    this.ranges.push(rangeOf(values));
  }

  secondPass(values: Float32Array): void {
    const [low, high] = this.range;
    withScratch(() => {
      const [counters, zeros] = [allocateZeroed(COUNTERS * 4), allocateZeroed(4)];
      inChunks(values, (vector, count) => {
        kernels.countDigits(zeros, vector, count, 0, 0x7fffffff, 0, 0);
        kernels.binValues(vector, vector, low, high, BINS, count);
        kernels.countDigits(counters, vector, count, 0, 0, 0, COUNTERS - 1);
      });
      wordsAt(counters, BINS).forEach((count, bin) => (this.counts[bin] += count));
      this.zeros += wordsAt(zeros, 1)[0];
    });
  }

  gridFor({ calibration, percentile, activation_bits: bits }: Calibration): ActivationGrid {
    const [low, high] = this.range;
    if (calibration === 'minmax' || low === high) return gridOver(this.range, bits);
    if (calibration === 'mse') return this.leastErrorGrid(bits);
    if (calibration === 'percentile')
      return gridOver([this.edgeAt(1 - percentile / 100), this.edgeAt(percentile / 100, 1)], bits);
    const ends = (side: number): number[] => this.ranges.map((range) => range[side]);
    return gridOver([quantile(ends(0), EXAMPLE_TAIL), quantile(ends(1), 1 - EXAMPLE_TAIL)], bits);
  }

  private valueAt(bin: number): number {
    const [low, high] = this.range;
    return low + ((high - low) * bin) / BINS;
  }

  /** The lower edge, or with `side` 1 the upper, of the bin that holds this quantile. */
  private edgeAt(share: number, side = 0): number {
    let left = share * sum(this.counts);
    const bin = this.counts.findIndex((count) => count > 0 && (left -= count) <= 0);
    return this.valueAt((bin < 0 ? BINS - 1 : bin) + side);
  }

  /** Shrinks each end in turn, since a tail on one side says nothing of the other. */
  private leastErrorGrid(bits: number): ActivationGrid {
    const centres = this.counts.map((_, bin) => this.valueAt(bin + 0.5));
    // Zero is on every grid, but the centre of its bin is not, and after a ReLU most values are zero.
    const counts = this.counts.slice();
    const [least, most] = this.range;
    const zeroBin = Math.min(BINS - 1, Math.floor((-least / (most - least)) * BINS));
    counts[zeroBin] = Math.max(0, counts[zeroBin] - this.zeros);
    const errorOf = (range: Range): number => {
      const { scale, low, high } = gridOver(range, bits);
      let error = 0;
      for (let bin = 0; bin < BINS; bin++) {
        const beyond = Math.max(centres[bin] - high * scale, low * scale - centres[bin]);
        // Within the grid a value is off by step / sqrt(12) on average, whatever its bin's centre is.
        error += counts[bin] * (beyond > 0 ? beyond ** 2 : scale ** 2 / 12);
      }
      return error;
    };
    let [best, lowest]: [Range, number] = [[least, most], errorOf([least, most])];
    for (const side of [1, 0, 1]) {
      for (let step = 0; step < 80; step++) {
        const trial = best.with(side, [least, most][side] * 2 ** (-step / 16)) as Range;
        const error = errorOf(trial);
        if (error < lowest) [best, lowest] = [trial, error];
      }
    }
    return gridOver(best, bits);
  }
}
