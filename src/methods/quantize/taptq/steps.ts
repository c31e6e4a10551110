// Part B for one layer: the steps of its weights and of its input, each searched with the other fixed.
import type { Context } from '../../../compute/context';
import { sum } from '../../../compute/numbers';
import type { GridScheme } from '../grid/band';
import { matrixOf, readRows, type Matrix } from '../grid/bands';
import { dequantize, fitGrid, type Grid, type Range } from '../grid/grid';
import type { ActivationGrid, InputQuantizer } from '../model/types';
import type { Sample } from './rows';
import { roundInputs, similarityTo, type Similarity } from './similarity';
import { bestOf, reachOf, searchTogether, type Scores, type Strategy } from './ternary';

/** The grid that just holds a range, or with `splitsSigns` one for each side of zero. */
export function minMaxInput(
  [low, high]: Range,
  bits: number,
  splitsSigns: boolean,
): InputQuantizer {
  const half = 2 ** (bits - 1);
  const grid = (reach: number, steps: number, codes: Range): ActivationGrid => ({
    scale: Math.fround(reach / steps) || 1,
    low: codes[0],
    high: codes[1],
  });
  // After a ReLU, signed codes would leave half of the grid unused.
  if (low >= 0) return grid(high, 2 * half - 1, [0, 2 * half - 1]);
  if (!splitsSigns) return grid(Math.max(high, -low), half - 1, [-half, half - 1]);
  return { ...grid(high, half - 1, [0, half - 1]), negative: grid(-low, half, [-half, 0]) };
}

/** A candidate's step, from that of a min-max grid whose largest code is `top`. */
function stepOf(candidate: number, minMaxStep: number, top: number): number {
  return Math.fround((reachOf(candidate) * minMaxStep * top) / (top + (top % 2)));
}

/** What one search tried. Of searches per channel, it is the channel with the most error. */
export interface Trace {
  subject: string;
  scores: Scores;
  /** Absent where no candidate beat the step that the search began with. */
  chosen?: number;
}

export class LayerSearch {
  /** How many candidates were scored. */
  trials = 0;
  readonly traces = new Map<'weights' | 'positive' | 'negative', Trace>();
  /** Per channel, with the steps as they are. */
  private scores: Float64Array = new Float64Array(0);

  private constructor(
    private readonly weights: Matrix,
    private readonly sample: Sample,
    private readonly similarity: Similarity,
    private readonly minMax: { grid: Grid; input: InputQuantizer },
    public grid: Grid,
    public input: InputQuantizer,
  ) {}

  /** Begins with the plan's plain grid for the weights. */
  static async begin(
    context: Context,
    stored: Matrix,
    scheme: GridScheme,
    sample: Sample,
    input: InputQuantizer,
  ): Promise<LayerSearch> {
    const rows = readRows(stored);
    const weights = matrixOf(rows, stored.channels);
    const search = new LayerSearch(
      weights,
      sample,
      await similarityTo(context, rows, sample),
      { grid: fitGrid(weights, { ...scheme, clip: 1 }), input },
      fitGrid(weights, scheme),
      input,
    );
    search.scores = await search.similarity(
      dequantize(weights, search.grid),
      search.rounded(input),
    );
    return search;
  }

  private rounded(input: InputQuantizer): Float32Array {
    return roundInputs(this.sample.inputs.data, input);
  }

  private score(weights: Float32Array, inputs: Float32Array): Promise<Float64Array> {
    this.trials++;
    return this.similarity(weights, inputs);
  }

  /** A channel's output depends on its own weights alone, so each has a search. Its groups go along. */
  async searchWeights(strategy: Strategy): Promise<void> {
    const { scales, bits } = this.minMax.grid;
    const count = scales.length === 1 ? 1 : this.weights.channels;
    const searchOf = (at: number): number => Math.floor((at * count) / scales.length);
    const perSearch = (scores: Float64Array): ArrayLike<number> =>
      count === 1 ? [sum(scores)] : scores;
    const stepAt = (at: number, candidate: number): number =>
      stepOf(candidate, scales[at], 2 ** (bits - 1) - 1);

    const inputs = this.rounded(this.input);
    const found = await searchTogether(strategy, count, async (candidates) => {
      const steps = scales.map((_, at) => stepAt(at, candidates[searchOf(at)]));
      const weights = dequantize(this.weights, { ...this.grid, scales: steps });
      return perSearch(await this.score(weights, inputs));
    });
    const before = perSearch(this.scores);
    const chosen = found
      .map(bestOf)
      .map(([best, score], at) => (score > before[at] ? best : undefined));
    const steps = this.grid.scales.map((step, at) => {
      const candidate = chosen[searchOf(at)];
      return candidate === undefined ? step : stepAt(at, candidate);
    });
    this.grid = { ...this.grid, scales: steps };
    this.scores = await this.similarity(dequantize(this.weights, this.grid), inputs);

    if (this.traces.has('weights')) return;
    const shown = found.reduce((worst, _, at) => (before[at] < before[worst] ? at : worst), 0);
    this.traces.set('weights', {
      subject: count === 1 ? 'the weights' : `the weights of channel ${shown}`,
      scores: found[shown],
      chosen: chosen[shown],
    });
  }

  /** Returns whether a step changed. */
  async searchInput(strategy: Strategy): Promise<boolean> {
    const [before, weights] = [this.input, dequantize(this.weights, this.grid)];
    const { negative, ...positive } = this.minMax.input;
    for (const [side, widest] of [
      ['positive', positive],
      ['negative', negative],
    ] as const) {
      if (!widest) continue;
      const inputFor = (candidate: number): InputQuantizer => {
        const scale = stepOf(candidate, widest.scale, widest.high || -widest.low);
        return side === 'negative'
          ? { ...this.input, negative: { ...widest, scale } }
          : { ...this.input, scale };
      };
      const byChannel = new Map<number, Float64Array>();
      const [scores] = await searchTogether(strategy, 1, async ([candidate]) => {
        const found = await this.score(weights, this.rounded(inputFor(candidate)));
        byChannel.set(candidate, found);
        return [sum(found)];
      });
      const [best, score] = bestOf(scores);
      const chosen = score > sum(this.scores) ? best : undefined;
      if (chosen) [this.input, this.scores] = [inputFor(best), byChannel.get(best) ?? this.scores];
      const subject = negative ? `the ${side} inputs` : 'the input';
      if (!this.traces.has(side)) this.traces.set(side, { subject, scores, chosen });
    }
    return this.input !== before;
  }
}
