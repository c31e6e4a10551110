// The images that were made: kept batch by batch, cut into batches to train on, drawn and saved.
import type { Contents, Entry, Part } from '../../../../checkpoint/parts';
import { elementCount } from '../../../../compute/dtypes';
import { allOf } from '../../../../compute/numbers';
import { split, whole } from '../../../../compute/spans';
import type { Batch } from '../../../../data/types';
import { spread } from '../../../../evaluate/samples';
import { floatTensor } from '../../../../graph/builder';
import type { HostTensor } from '../../../../graph/types';
import type { CurveChart } from '../../../../protocol/charts';
import { inGroup } from '../../../charts';
import type { Deliverable } from '../../../learning';
import type { Studio } from './studio';
import type { Subject } from './subject';

export function flat(values: Float32Array): Entry {
  return { shape: [values.length], values };
}

export function keptOf<Facts>(
  studio: Studio,
  facts: Facts,
  more: Contents<Facts>['entries'] = [],
): Contents<Facts> {
  const own = { images: studio.images.data as Float32Array, ...studio.statistics };
  return {
    facts,
    entries: [...Object.entries(own).map(([name, x]) => [name, flat(x)] as const), ...more],
  };
}

export function imagesOf({ image }: Subject, values: Float32Array): HostTensor {
  return floatTensor(values, [values.length / elementCount(image), ...image]);
}

export function inBatches(subject: Subject, { shape, data }: HostTensor, size: number): Batch[] {
  const each = elementCount(subject.image);
  return [...split(whole(shape[0]), size)].map(({ start, count }) => ({
    indices: allOf(count).map((at) => start + at),
    feeds: {
      [subject.input]: imagesOf(
        subject,
        (data as Float32Array).subarray(start * each, (start + count) * each),
      ),
    },
  }));
}

/** It opens as data, since its tensor has the name of the model's input. */
export function imagesFile(
  { input }: Subject,
  { shape, data }: HostTensor,
  facts: object,
): Deliverable {
  const entries = [[input, { shape, values: data as Float32Array }] as const];
  return { file: 'images.safetensors', kind: 'images', contents: { facts, entries } };
}

const MOST_CHANNELS = 400;

export function statisticsCharts(part: Part<unknown>): CurveChart[] {
  const [reached, wanted] = [part.floats('reached'), part.floats('wanted')];
  const channels = wanted.length / 2;
  const kinds = {
    Mean: (x: Float32Array, at: number) => x[at],
    Deviation: (x: Float32Array, at: number) => Math.sqrt(x[channels + at]),
  };
  return Object.entries(kinds).map(([label, of]) => {
    const short = (x: Float32Array, at: number): number => Number(of(x, at).toPrecision(3));
    const points = spread(allOf(channels), MOST_CHANNELS).map((at): [number, number] => [
      short(wanted, at),
      short(reached, at),
    ]);
    const ends = [Math.min, Math.max].map((end) => end(...points.map(([x]) => x)));
    const chart: CurveChart = {
      kind: 'curve',
      title: label,
      caption: "A dot for each channel of the model's BatchNorms, on the first batch of images.",
      x: { label: `${label} as stored`, format: 'number' },
      y: { label: 'On the images', format: 'number' },
      series: [
        { label: 'Channels', style: 'points', points },
        { label: 'Equal', style: 'dashed', points: ends.map((x) => [x, x]) },
      ],
    };
    return inGroup(chart, 'Statistics reached', label);
  });
}
