// The score of a candidate: Sim = -sum((g * (y - y_i))^2), with y the layer's float output.
import type { Context } from '../../../compute/context';
import { matrixOf } from '../../../compute/linalg';
import { addProduct } from '../../../compute/linalg/product';
import { flipped, viewOf } from '../../../compute/linalg/view';
import { pause } from '../../../compute/pause';
import type { ActivationGrid, InputQuantizer } from '../model/types';
import type { Sample } from './rows';

/** Adding it to a float64 leaves a whole number, with ties to even. */
const ROUNDER = 1.5 * 2 ** 52;

function onGrid(value: number, { scale, low, high }: ActivationGrid): number {
  const code = Math.fround(value / scale) + ROUNDER - ROUNDER;
  return scale * (code < low ? low : code > high ? high : code);
}

export function roundInputs(values: Float32Array, quantizer: InputQuantizer): Float32Array {
  const rounded = new Float32Array(values.length);
  const negative = quantizer.negative ?? quantizer;
  for (let at = 0; at < values.length; at++)
    rounded[at] = onGrid(values[at], values[at] < 0 ? negative : quantizer);
  return rounded;
}

/** [channels, rows]. `weights` have a row per channel. */
async function outputsOf(
  context: Context,
  { inputs: { rows, columns }, groups }: Sample,
  weights: Float32Array,
  inputs: Float32Array,
): Promise<Float32Array> {
  const width = columns / groups;
  const channels = weights.length / width;
  const outputs = new Float32Array(channels * rows);
  if (groups === 1) {
    // Both sides are known to be finite, and checking that on each trial takes half as long as the product.
    const [left, right] = [matrixOf(channels, width, weights), matrixOf(rows, width, inputs)];
    const out = viewOf(matrixOf(channels, rows, outputs));
    await addProduct(context, out, viewOf(left), flipped(viewOf(right)));
    return outputs;
  }
  await pause(context);
  for (let channel = 0; channel < channels; channel++) {
    const stretch = Math.floor((channel * groups) / channels) * width;
    for (let row = 0; row < rows; row++) {
      let total = 0;
      for (let at = 0; at < width; at++)
        total += weights[channel * width + at] * inputs[row * columns + stretch + at];
      outputs[channel * rows + row] = total;
    }
  }
  return outputs;
}

/** Each output channel's part of Sim, for these weights and inputs in place of the float ones. */
export type Similarity = (weights: Float32Array, inputs: Float32Array) => Promise<Float64Array>;

export async function similarityTo(
  context: Context,
  floatWeights: Float32Array,
  sample: Sample,
): Promise<Similarity> {
  const { shares, gradients } = sample;
  const rows = shares.length;
  const wanted = await outputsOf(context, sample, floatWeights, sample.inputs.data);
  return async (weights, inputs) => {
    const found = await outputsOf(context, sample, weights, inputs);
    return new Float64Array(wanted.length / rows).map((_, channel) => {
      let total = 0;
      for (let row = 0, at = channel * rows; row < rows; row++, at++) {
        const error = (wanted[at] - found[at]) * (gradients ? gradients[row][channel] : 1);
        total += shares[row] * error * error;
      }
      return -total;
    });
  };
}
