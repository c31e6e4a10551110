// What planning needs to know of a layer's values.
import { withReader } from '../../../checkpoint/reader';
import type { TensorSource } from '../../../checkpoint/types';
import { byteLength, LARGEST_FLOAT32, type Dtype } from '../../../compute/dtypes';
import { kernels } from '../../../compute/kernels';
import { allocateVector, bytesAt, CHUNK, floatsAt, padded } from '../../../compute/memory';
import { split, type Span } from '../../../compute/spans';
import { defineTask } from '../../../compute/tasks';
import { widthOf } from '../../model/layout';
import { bandRanges } from './band';
import { forEachBand, type Matrix } from './bands';

/** These types are checked as they are stored, which takes no longer than reading them. */
const EXPONENTS: Partial<Record<Dtype, number>> = {
  F32: 0x7f800000,
  BF16: 0x7f807f80,
  F16: 0x7c007c00,
};

export const allFinite = defineTask(
  'allFinite',
  ({ source, slice }: { source: TensorSource; slice: Span }): boolean =>
    withReader((reader) => {
      const vector = allocateVector();
      const exponent = source.factors ? undefined : EXPONENTS[source.dtype];
      return [...split(slice, CHUNK)].every((chunk) => {
        if (exponent === undefined)
          return kernels.allWithin(
            reader.read(source, chunk, vector),
            -LARGEST_FLOAT32,
            LARGEST_FLOAT32,
            padded(chunk.count),
          );
        const [start, length] = [chunk.start, chunk.count].map((count) =>
          byteLength(source.dtype, count),
        );
        reader.readBytes(source, start, bytesAt(vector, length));
        bytesAt(vector + length, 32).fill(0);
        return !kernels.hasNonFinite(vector, length, exponent);
      });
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
