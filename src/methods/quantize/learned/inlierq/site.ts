// One activation through InlierQ's two passes: which positions are inliers, and the range that suits those.
import { clamp } from '../../../../compute/numbers';
import type { Range } from '../../grid/grid';
import { gridOver } from '../../model/observer';
import type { ActivationGrid } from '../../model/types';
import { nearest } from '../grids';
import { thinnedValues } from '../sites';
import { fitMixture, inlierProbability } from './mixture';

/** One image's values and their gradients, as [outer, channels, inner]. A position is an outer and an inner index. */
export interface Sample {
  values: Float32Array;
  gradients: Float32Array;
  channels: number;
  inner: number;
}

/** For each position. */
type Volumes = Record<'saliencies' | 'lows' | 'highs', Float32Array>;

const BINS = 8192;
const SHARES = 100;
const MOST_FITTED = 1 << 15;
const DRAWN_BINS = 64;

function volumesOf({ values, gradients, channels, inner }: Sample): Volumes {
  const [saliencies, lows, highs] = [0, 1, 2].map(() => new Float32Array(values.length / channels));
  for (let first = 0, at = 0; at < values.length; first += inner) {
    for (let channel = 0; channel < channels; channel++) {
      for (let position = first; position < first + inner; position++, at++) {
        saliencies[position] += Math.abs(gradients[at]);
        if (values[at] < lows[position]) lows[position] = values[at];
        if (values[at] > highs[position]) highs[position] = values[at];
      }
    }
  }
  return { saliencies, lows, highs };
}

export class InlierSite {
  /** By image. */
  readonly volumes: Volumes[] = [];
  /** Of all values, and of the inliers'. */
  extremes: Range = [0, 0];
  range: Range = [0, 0];
  share = 1;
  /** The mixture told none apart, so all positions count. */
  usesAll = false;
  probability: (saliency: number) => number = () => 1;
  /** Of the anomalies' values and of the inliers', over the extremes, on the first image. */
  readonly drawn = [new Float64Array(DRAWN_BINS), new Float64Array(DRAWN_BINS)];
  private masks: Uint8Array[] = [];
  /** Over the inliers' range: the squared gradients, and those times the values. */
  private readonly weights = new Float64Array(BINS + 1);
  private readonly moments = new Float64Array(BINS + 1);

  firstPass(sample: Sample): void {
    this.volumes.push(volumesOf(sample));
  }

  /** Between the passes. Without `tau` every position is an inlier. */
  findInliers(tau?: number): void {
    const { volumes } = this;
    const largest = Math.max(
      ...volumes.map(({ saliencies }) => saliencies.reduce((a, b) => Math.max(a, b))),
    );
    const some = volumes.flatMap(({ saliencies }) => [
      ...thinnedValues(saliencies, Math.ceil(MOST_FITTED / volumes.length)),
    ]);
    const mixture = tau === undefined ? undefined : fitMixture(Float32Array.from(some), largest);
    if (mixture) this.probability = inlierProbability(mixture);
    this.masks = volumes.map(({ saliencies }) =>
      new Uint8Array(saliencies.length).map((_, at) =>
        Number(this.probability(saliencies[at]) >= (tau ?? 0)),
      ),
    );
    this.usesAll = tau !== undefined && (!mixture || !this.masks.some((mask) => mask.includes(1)));
    let [inliers, all] = [0, 0];
    volumes.forEach(({ lows, highs }, image) => {
      if (this.usesAll) this.masks[image].fill(1);
      this.masks[image].forEach((isInlier, at) => {
        for (const range of isInlier ? [this.extremes, this.range] : [this.extremes]) {
          range[0] = Math.min(range[0], lows[at]);
          range[1] = Math.max(range[1], highs[at]);
        }
        inliers += isInlier;
      });
      all += lows.length;
    });
    this.share = inliers / all;
  }

  secondPass({ values, gradients, channels, inner }: Sample, image: number): void {
    const { weights, moments, range, extremes, drawn } = this;
    const mask = this.masks[image];
    const [density, coarse] = [
      BINS / (range[1] - range[0]),
      DRAWN_BINS / (extremes[1] - extremes[0]),
    ];
    for (let first = 0, at = 0; at < values.length; first += inner) {
      for (let channel = 0; channel < channels; channel++) {
        for (let position = first; position < first + inner; position++, at++) {
          if (image === 0)
            drawn[mask[position]][
              Math.min(DRAWN_BINS - 1, ((values[at] - extremes[0]) * coarse) | 0)
            ]++;
          // 0 is on every grid.
          if (mask[position] === 0 || values[at] === 0) continue;
          const bin = clamp(((values[at] - range[0]) * density) | 0, 0, BINS);
          weights[bin] += gradients[at] ** 2;
          moments[bin] += gradients[at] ** 2 * values[at];
        }
      }
    }
  }

  /** Of the shares of the inliers' range, the one with the least sum of G^2 D^2. */
  grid(bits: number): ActivationGrid {
    const { weights, moments, range } = this;
    let [best, least] = [gridOver(range, bits), Infinity];
    for (let share = SHARES; share > 0; share--) {
      const grid = gridOver([(range[0] * share) / SHARES, (range[1] * share) / SHARES], bits);
      let error = 0;
      for (let bin = 0; bin <= BINS; bin++) {
        if (weights[bin] === 0) continue;
        const value = moments[bin] / weights[bin];
        error +=
          weights[bin] *
          (grid.scale * clamp(nearest(value / grid.scale), grid.low, grid.high) - value) ** 2;
      }
      if (error < least) [best, least] = [grid, error];
    }
    return best;
  }
}
