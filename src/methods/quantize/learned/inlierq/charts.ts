import { sum } from '../../../../compute/numbers';
import { floatTensor } from '../../../../graph/builder';
import type { HostTensor } from '../../../../graph/types';
import type { Chart, CurveChart, ImagesChart } from '../../../../protocol/charts';
import { imagesChart } from '../../../pictures';
import { gridOver } from '../../model/observer';
import type { ActivationGrid } from '../../model/types';
import { levelsChart } from '../charts';
import type { InlierSite } from './site';

const LONGEST_SIDE = 96;
const TINT = [255, 140, 0];

export function histogramsOf(
  title: string,
  { drawn, extremes }: InlierSite,
  grid: ActivationGrid,
  bits: number,
): CurveChart {
  const [low, high] = extremes;
  const all = sum(drawn.map(sum));
  const histograms = ['Anomalies', 'Inliers'].map((label, side) => ({
    label,
    points: [...drawn[side]].map((count, bin, { length }): [number, number] => [
      Number((low + ((bin + 0.5) * (high - low)) / length).toPrecision(4)),
      Number((count / all).toPrecision(3)),
    ]),
  }));
  return levelsChart(title, histograms, [
    { label: "InlierQ's levels", grid },
    { label: 'Min-max levels', grid: gridOver(extremes, bits) },
  ]);
}

/** The first image, then tinted by each position's saliency, then by its probability of being an inlier. */
export function mapsOf(
  title: string,
  { shape, data }: HostTensor,
  site: InlierSite,
  [rows, columns]: number[],
): ImagesChart {
  const first = floatTensor((data as Float32Array).subarray(0, data.length / shape[0]), [
    1,
    ...shape.slice(1),
  ]);
  const plain = imagesChart(
    title,
    'On the first image that it calibrated on.',
    first,
    LONGEST_SIDE,
  );
  const { width, height, channels } = plain;
  const bytes = Buffer.from(plain.pixels, 'base64');
  const [{ saliencies }] = site.volumes;
  const largest = saliencies.reduce((a, b) => Math.max(a, b)) || 1;
  const tints = [(): number => 0, (x: number): number => Math.sqrt(x / largest), site.probability];
  const pixels = Buffer.alloc(tints.length * width * height * 3).map((_, at) => {
    const [picture, pixel, channel] = [
      Math.floor(at / (3 * width * height)),
      Math.floor(at / 3) % (width * height),
      at % 3,
    ];
    const [y, x] = [
      Math.floor((Math.floor(pixel / width) * rows) / height),
      Math.floor(((pixel % width) * columns) / width),
    ];
    const [own, share] = [
      bytes[pixel * channels + (channel % channels)],
      0.8 * tints[picture](saliencies[y * columns + x]),
    ];
    return (1 - share) * own * (picture === 0 ? 1 : 0.6) + share * TINT[channel];
  });
  return {
    ...plain,
    count: tints.length,
    channels: 3,
    pixels: Buffer.from(pixels).toString('base64'),
    labels: ['Image', 'Saliency', 'Inliers'],
  };
}

export function sharesChart(shares: number[]): Chart {
  return {
    kind: 'curve',
    title: 'Positions that are inliers',
    x: { label: 'Activation, in the order they run', format: 'number' },
    y: { label: 'Share', format: 'percent' },
    series: [{ label: 'Inliers', points: shares.map((share, at) => [at + 1, share]) }],
  };
}
