// What rounding does to a layer's output on the calibration inputs, with GPTQ and without.
import type { Context } from '../../../compute/context';
import { matrixOf, multiplyFloat32, rowOf, type Matrix } from '../../../compute/linalg';
import { split, whole } from '../../../compute/spans';
import type { CurveChart } from '../../../protocol/charts';
import { relativeError } from '../grid/band';
import { matrixOf as channelsOf } from '../grid/bands';
import { dequantize, sliceGrid, type Grid } from '../grid/grid';
import type { Hessians } from './hessians';
import type { CodedGrid } from './round';

/** Measuring every channel of a wide layer would take longer than rounding it. */
const MOST_CHANNELS = 256;

/** Each is norm(change of the output) / norm(output), without the bias. */
export interface OutputErrors {
  gptq: number;
  plain: number;
}

/** The sum of the squared outputs of channels with these weights. */
async function energyOf(
  context: Context,
  hessian: Matrix<Float32Array>,
  rows: Float32Array[],
): Promise<number> {
  const width = hessian.rows;
  const stacked = new Float32Array(rows.length * width);
  rows.forEach((row, index) => stacked.set(row, index * width));
  const { data } = await multiplyFloat32(context, matrixOf(rows.length, width, stacked), hessian);
  let energy = 0;
  for (let at = 0; at < data.length; at++) energy += data[at] * stacked[at];
  return Math.max(0, energy);
}

export async function outputErrors(
  context: Context,
  weights: Matrix<Float32Array>,
  grid: CodedGrid,
  { groups }: Hessians,
): Promise<OutputErrors> {
  const layout = { outer: 1, channels: weights.rows, inner: weights.columns };
  const changeOf = (channel: number, isPlain: boolean): Float32Array => {
    const row = rowOf(weights, channel);
    const own: Grid = sliceGrid(grid, layout, { start: channel, count: 1 });
    if (isPlain) delete own.codes;
    return dequantize(channelsOf(row, 1), own).map((value, at) => value - row[at]);
  };
  const picked = [...split(whole(weights.rows), Math.ceil(weights.rows / MOST_CHANNELS))];
  const perGroup = weights.rows / groups.length;
  let [energy, gptq, plain] = [0, 0, 0];
  for (const [group, hessian] of groups.entries()) {
    const own = picked.filter(({ start }) => Math.floor(start / perGroup) === group);
    if (own.length === 0) continue;
    const measure = (rowFor: (channel: number) => Float32Array): Promise<number> =>
      energyOf(
        context,
        hessian,
        own.map(({ start }) => rowFor(start)),
      );
    energy += await measure((channel) => rowOf(weights, channel));
    gptq += await measure((channel) => changeOf(channel, false));
    plain += await measure((channel) => changeOf(channel, true));
  }
  return {
    gptq: relativeError({ error: gptq, energy }),
    plain: relativeError({ error: plain, energy }),
  };
}

export function outputErrorChart(layers: (OutputErrors & { module: string })[]): CurveChart {
  const pointsOf = (key: keyof OutputErrors): [number, number, string][] =>
    layers.map((layer, index) => [index + 1, layer[key], layer.module]);
  return {
    kind: 'curve',
    title: 'Output error of each layer',
    caption: `On the calibration inputs and the same grid, over at most ${MOST_CHANNELS} evenly spaced channels. GPTQ is fitted to these inputs, so it gains less on others.`,
    x: { label: 'Layer, in the order they run', format: 'number' },
    y: { label: 'Relative error', format: 'percent' },
    series: [
      { label: 'GPTQ', points: pointsOf('gptq') },
      { label: 'Plain rounding', points: pointsOf('plain'), style: 'dashed' },
    ],
  };
}
