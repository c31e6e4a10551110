// A quantile of more values than can be kept, from histograms that close in on it.
import type { Range } from '../../grid/grid';

const BINS = 8192;

export class Quantile {
  /** Below the range, its bins, and above it. */
  private readonly counts = new Float64Array(BINS + 2);

  /** It lies in `range`, at first that of all the values. */
  constructor(
    public range: Range,
    private readonly share: number,
  ) {}

  get width(): number {
    return this.range[1] - this.range[0];
  }

  see(values: Float32Array): void {
    const { counts } = this;
    const [low, high] = this.range;
    const density = BINS / (high - low);
    for (let at = 0; at < values.length; at++) {
      const value = values[at];
      counts[
        value < low
          ? 0
          : value > high
            ? BINS + 1
            : 1 + Math.min(BINS - 1, ((value - low) * density) | 0)
      ]++;
    }
  }

  /** After a pass over all the values: the range shrinks to one of its bins. */
  closeIn(): void {
    const {
      counts,
      width,
      range: [low],
    } = this;
    let left = Math.round(this.share * (counts.reduce((total, count) => total + count) - 1));
    const bin = Math.max(
      1,
      Math.min(
        BINS,
        counts.findIndex((count) => (left -= count) < 0),
      ),
    );
    this.range = [low + ((bin - 1) * width) / BINS, low + (bin * width) / BINS];
    counts.fill(0);
  }
}
