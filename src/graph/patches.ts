// A convolution's input as a matrix with a row per position of its kernel (im2col).
import { elementCount } from '../compute/dtypes';
import { matrixOf, type Matrix } from '../compute/linalg';
import { scattered } from '../compute/numbers';
import { intsOf, textOf } from './attributes';
import type { Node } from './types';

/** How the kernel moves along one spatial axis. */
interface Sweep {
  size: number;
  taps: number;
  stride: number;
  dilation: number;
  padBefore: number;
  positions: number;
}

interface Movement {
  autoPad: string;
  pads?: number[];
  strides?: number[];
  dilations?: number[];
}

export function movementOf(node: Node): Movement {
  const autoPad = textOf(node, 'auto_pad') ?? 'NOTSET';
  return {
    autoPad,
    pads: autoPad === 'NOTSET' ? intsOf(node, 'pads') : undefined,
    strides: intsOf(node, 'strides'),
    dilations: intsOf(node, 'dilations'),
  };
}

function sweepsOf(node: Node, kernel: number[], sizes: number[]): Sweep[] {
  const { autoPad, pads, strides, dilations } = movementOf(node);
  return sizes.map((size, axis) => {
    const stride = strides?.[axis] ?? 1;
    const dilation = dilations?.[axis] ?? 1;
    const reach = (kernel[axis] - 1) * dilation + 1;
    let padBefore = pads?.[axis] ?? 0;
    let padding = padBefore + (pads?.[axis + sizes.length] ?? 0);
    if (autoPad.startsWith('SAME')) {
      padding = Math.max(0, (Math.ceil(size / stride) - 1) * stride + reach - size);
      padBefore = autoPad === 'SAME_UPPER' ? Math.floor(padding / 2) : Math.ceil(padding / 2);
    }
    const positions = Math.floor((size + padding - reach) / stride) + 1;
    return { size, taps: kernel[axis], stride, dilation, padBefore, positions };
  });
}

/** One from each of `most` equal stretches, at a place that follows no period of the image. */
function pickPositions(count: number, most: number, draw: number): number[] {
  if (count <= most) return Array.from({ length: count }, (_, position) => position);
  return Array.from({ length: most }, (_, stretch) => {
    const place = scattered(draw * most + stretch);
    return Math.floor(((stretch + place) * count) / most);
  });
}

const PADDING = -1;

export class Patches {
  readonly count: number;
  private readonly taps: number;
  private readonly plane: number;
  /** Per patch and tap: where it lies in the first channel of the input. */
  private readonly offsets: Int32Array;

  /** Takes at most `most` patches, and other ones for each `draw`. */
  constructor(
    node: Node,
    private readonly weightShape: number[],
    [batch, channels, ...sizes]: number[],
    most = Infinity,
    draw = 0,
  ) {
    const sweeps = sweepsOf(node, weightShape.slice(2), sizes).reverse();
    const perImage = elementCount(sweeps.map(({ positions }) => positions));
    const picked = pickPositions(batch * perImage, most, draw);
    this.count = picked.length;
    this.taps = elementCount(weightShape.slice(2));
    this.plane = elementCount(sizes);
    const offsetOf = (position: number, tap: number): number => {
      let offset = Math.floor(position / perImage) * channels * this.plane;
      let step = 1;
      for (const { size, taps, stride, dilation, padBefore, positions } of sweeps) {
        const at = (position % positions) * stride + (tap % taps) * dilation - padBefore;
        if (at < 0 || at >= size) return PADDING;
        offset += at * step;
        step *= size;
        position = Math.floor(position / positions);
        tap = Math.floor(tap / taps);
      }
      return offset;
    };
    this.offsets = new Int32Array(this.count * this.taps).map((_, at) =>
      offsetOf(picked[Math.floor(at / this.taps)], at % this.taps),
    );
  }

  /** What the filters of one group read, with columns in the order of their weights. */
  of(input: Float32Array, group: number): Matrix<Float32Array> {
    const { count, taps, plane, offsets } = this;
    const channels = this.weightShape[1];
    const rows = new Float32Array(count * channels * taps);
    for (let channel = 0; channel < channels; channel++) {
      const from = (group * channels + channel) * plane;
      for (let patch = 0; patch < count; patch++) {
        const to = (patch * channels + channel) * taps;
        for (let tap = 0; tap < taps; tap++) {
          const offset = offsets[patch * taps + tap];
          if (offset !== PADDING) rows[to + tap] = input[from + offset];
        }
      }
    }
    return matrixOf(count, channels * taps, rows);
  }
}
