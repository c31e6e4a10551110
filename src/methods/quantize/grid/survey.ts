// What planning needs to know of a layer's values.
import { withReader } from '../../../checkpoint/reader';
import type { TensorSource } from '../../../checkpoint/types';
import { LARGEST_FLOAT32 } from '../../../compute/dtypes';
import { kernels } from '../../../compute/kernels';
import { allocateVector, CHUNK, floatsAt, padded } from '../../../compute/memory';
import { split, type Span } from '../../../compute/spans';
import { defineTask } from '../../../compute/tasks';
import { bandRanges } from './band';
import { forEachBand, widthOf, type Matrix } from './bands';

function isFinite(values: number, count: number): boolean {
  return kernels.allWithin(values, -LARGEST_FLOAT32, LARGEST_FLOAT32, padded(count)) === 1;
}

export const allFinite = defineTask(
  'allFinite',
  ({ source, slice }: { source: TensorSource; slice: Span }): boolean =>
    withReader((reader) => {
      const vector = allocateVector();
      return [...split(slice, CHUNK)].every((chunk) =>
        isFinite(reader.read(source, chunk, vector), chunk.count),
      );
    }),
);

export interface Survey {
  finite: boolean;
  /** Per channel. */
  lows: Float32Array;
  highs: Float32Array;
  /** The sum of the squared weights. */
  energy: number;
  /** The rows of every `stride`th channel. */
  sample: Float32Array;
}

export const surveySlice = defineTask(
  'surveyWeights',
  ({ matrix, channels, stride }: { matrix: Matrix; channels: Span; stride: number }): Survey => {
    const width = widthOf(matrix);
    const sampledBefore = (channel: number): number =>
      Math.ceil(channel / stride) - Math.ceil(channels.start / stride);
    const survey: Survey = {
      finite: true,
      lows: new Float32Array(channels.count),
      highs: new Float32Array(channels.count),
      energy: 0,
      sample: new Float32Array(sampledBefore(channels.start + channels.count) * width),
    };
    forEachBand(
      matrix,
      ({ start, count, values }) => {
        const [lows, highs] = bandRanges(values, [count, width, width]);
        survey.lows.set(floatsAt(lows, count), start - channels.start);
        survey.highs.set(floatsAt(highs, count), start - channels.start);
        survey.energy += kernels.dot(values, values, padded(count * width));
        for (
          let channel = Math.ceil(start / stride) * stride;
          channel < start + count;
          channel += stride
        )
          survey.sample.set(
            floatsAt(values + (channel - start) * width * 4, width),
            sampledBefore(channel) * width,
          );
      },
      channels,
    );
    return { ...survey, finite: Number.isFinite(survey.energy) };
  },
);
