// Antialiased resizing with the windows, weights and rounding that give Pillow's pixels.
import type { Picture, Region, Size } from './types';

const sinc = (x: number): number => (x === 0 ? 1 : Math.sin(Math.PI * x) / (Math.PI * x));

/** In the order of Pillow's numbers for them, which preprocessor configs use. */
const KERNELS = {
  nearest: undefined,
  lanczos: { radius: 3, at: (x: number) => sinc(x) * sinc(x / 3) },
  bilinear: { radius: 1, at: (x: number) => 1 - x },
  bicubic: {
    radius: 2,
    at: (x: number) => (x < 1 ? (1.5 * x - 2.5) * x * x + 1 : -0.5 * (((x - 5) * x + 8) * x - 4)),
  },
};
export type Filter = keyof typeof KERNELS;
export const FILTERS = Object.keys(KERNELS) as Filter[];

const FRACTION_BITS = 22;
const ONE = 1 << FRACTION_BITS;
const HALF = ONE >> 1;

/** For each output position, a run of input positions and their weights in fixed point. */
interface Taps {
  starts: Int32Array;
  counts: Int32Array;
  /** `pitch` for each output position. */
  weights: Int32Array;
  pitch: number;
}

/** For `count` positions from `first`, of an axis that goes from `from` pixels to `to`. */
function tapsOf(filter: Filter, from: number, to: number, first: number, count: number): Taps {
  const kernel = from === to ? undefined : KERNELS[filter];
  const scale = from / to;
  const stretch = Math.max(1, scale);
  const reach = (kernel?.radius ?? 0) * stretch;
  const pitch = 2 * Math.ceil(reach) + 1;
  const [starts, counts, weights] = [count, count, count * pitch].map(
    (length) => new Int32Array(length),
  );
  const exact = new Float64Array(pitch);
  for (let out = 0; out < count; out++) {
    const centre = (first + out + 0.5) * scale;
    if (!kernel) {
      [starts[out], counts[out], weights[out]] = [Math.floor(centre), 1, ONE];
      continue;
    }
    starts[out] = Math.max(0, Math.trunc(centre - reach + 0.5));
    counts[out] = Math.min(from, Math.trunc(centre + reach + 0.5)) - starts[out];
    let total = 0;
    for (let tap = 0; tap < counts[out]; tap++) {
      const distance = Math.abs(starts[out] + tap + 0.5 - centre) / stretch;
      total += exact[tap] = distance < kernel.radius ? kernel.at(distance) : 0;
    }
    for (let tap = 0; tap < counts[out]; tap++) {
      const weight = (exact[tap] / total) * ONE;
      weights[out * pitch + tap] = weight + (weight < 0 ? -0.5 : 0.5);
    }
  }
  return { starts, counts, weights, pitch };
}

function toByte(sum: number): number {
  const value = sum >> FRACTION_BITS;
  return value < 0 ? 0 : value > 255 ? 255 : value;
}

/** Resizes rows `top` to `bottom` across, and writes them as columns, so that a second pass resizes down. */
function pass(
  { data, width, stride }: Picture,
  top: number,
  bottom: number,
  { starts, counts, weights, pitch }: Taps,
): Picture {
  const channels = stride < 3 ? 1 : 3;
  const rows = bottom - top;
  const out = new Uint8Array(starts.length * rows * channels);
  for (let row = 0; row < rows; row++) {
    const line = (top + row) * width;
    for (let column = 0; column < starts.length; column++) {
      let from = (line + starts[column]) * stride;
      const to = (column * rows + row) * channels;
      const end = column * pitch + counts[column];
      let red = HALF;
      if (channels === 1) {
        for (let tap = column * pitch; tap < end; tap++, from += stride)
          red = (red + Math.imul(data[from], weights[tap])) | 0;
      } else {
        let green = HALF;
        let blue = HALF;
        for (let tap = column * pitch; tap < end; tap++, from += stride) {
          const weight = weights[tap];
          red = (red + Math.imul(data[from], weight)) | 0;
          green = (green + Math.imul(data[from + 1], weight)) | 0;
          blue = (blue + Math.imul(data[from + 2], weight)) | 0;
        }
        out[to + 1] = toByte(green);
        out[to + 2] = toByte(blue);
      }
      out[to] = toByte(red);
    }
  }
  return { data: out, width: rows, height: starts.length, stride: channels };
}

/** A region of the picture as it would be at `size`. The rest is never computed. */
export function resized(picture: Picture, size: Size, region: Region, filter: Filter): Picture {
  const isUnchanged = [size, region].every(
    ({ width, height }) => width === picture.width && height === picture.height,
  );
  if (isUnchanged) return picture;
  const across = tapsOf(filter, picture.width, size.width, region.left, region.width);
  const down = tapsOf(filter, picture.height, size.height, region.top, region.height);
  const top = down.starts[0];
  const bottom = down.starts[region.height - 1] + down.counts[region.height - 1];
  const turned = pass(picture, top, bottom, across);
  return pass(turned, 0, region.width, {
    ...down,
    starts: down.starts.map((start) => start - top),
  });
}

/** Luma by ITU-R 601. */
export function greyed(picture: Picture): Picture {
  const { data, stride, width, height } = picture;
  if (stride < 3) return picture;
  const grey = new Uint8Array(width * height);
  for (let to = 0, from = 0; to < grey.length; to++, from += stride)
    grey[to] = (data[from] * 19595 + data[from + 1] * 38470 + data[from + 2] * 7471 + 0x8000) >> 16;
  return { width, height, stride: 1, data: grey };
}
