// The float inputs that candidates are scored on: a bounded sample of each layer's tokens or patches.
import { elementCount } from '../../../compute/dtypes';
import { matrixOf, rowOf, type Matrix } from '../../../compute/linalg';
import { largestMagnitude } from '../../../compute/numbers';
import { intOf, intsOf, textOf } from '../../../graph/attributes';
import type { HostTensor, Node } from '../../../graph/types';
import { InputError } from '../../../protocol/errors';
import { productsOf } from '../../model/layers';
import { widthOf } from '../../model/layout';
import type { Layer } from '../../model/types';
import type { Range } from '../grid/grid';
import type { Draft } from '../model/draft';
import { rangeOf } from '../model/observer';

export function notFiniteError({ model }: Draft, what: string): InputError {
  return new InputError(
    model.checkpoint.path,
    `${what} is NaN or infinite on the calibration data.`,
    'Check the data and the float model.',
  );
}

/** A row per token. Shares the tensor's data. */
export function rowsOf({ shape, data }: HostTensor): Matrix<Float32Array> {
  const columns = shape[shape.length - 1];
  return matrixOf(data.length / columns, columns, data as Float32Array);
}

/** A row that `at` gives is overwritten by the next. */
interface Rows {
  count: number;
  at(row: number): Float32Array;
}

/** A convolution is a product with these: per output pixel, what its window holds of each channel. */
function patchesOf(node: Node, kernel: number[], { shape, data }: HostTensor): Rows {
  const [batch, channels, ...sizes] = shape;
  const mode = textOf(node, 'auto_pad') ?? 'NOTSET';
  const axes = sizes.map((size, axis) => {
    const stride = intsOf(node, 'strides')?.[axis] ?? 1;
    const dilation = intsOf(node, 'dilations')?.[axis] ?? 1;
    const window = (kernel[axis] - 1) * dilation + 1;
    let [before, after] = [axis, axis + sizes.length].map((at) => intsOf(node, 'pads')?.[at] ?? 0);
    if (mode.startsWith('SAME')) {
      const padding = Math.max(0, (Math.ceil(size / stride) - 1) * stride + window - size);
      before = (mode === 'SAME_UPPER' ? Math.floor : Math.ceil)(padding / 2);
      after = padding - before;
    }
    const count = Math.floor((size + before + after - window) / stride) + 1;
    return { size, stride, dilation, before, count, taps: kernel[axis] };
  });
  const [pixels, plane] = [elementCount(axes.map(({ count }) => count)), elementCount(sizes)];
  const [values, patch] = [data as Float32Array, new Float32Array(channels * elementCount(kernel))];
  return {
    count: batch * pixels,
    at(row) {
      // Within a channel's plane, and -1 in the padding.
      let offsets = [0];
      let inner = pixels;
      for (const { size, stride, dilation, before, count, taps } of axes) {
        inner /= count;
        const first = (Math.floor(row / inner) % count) * stride - before;
        const deeper: number[] = [];
        for (const offset of offsets)
          for (let tap = 0, at = first; tap < taps; tap++, at += dilation)
            deeper.push(offset < 0 || at < 0 || at >= size ? -1 : offset * size + at);
        offsets = deeper;
      }
      let start = Math.floor(row / pixels) * channels * plane;
      for (let filled = 0; filled < patch.length; start += plane)
        for (const offset of offsets) patch[filled++] = offset < 0 ? 0 : values[start + offset];
      return patch;
    },
  };
}

/** What a search needs of a layer's inputs. */
export interface Sample {
  inputs: Matrix<Float32Array>;
  /** Per row: how many of all rows it stands for. */
  shares: number[];
  /** A row for each of `inputs`, and a column per channel. Absent where g = 1. */
  gradients?: Float32Array[];
  /** Of all rows, sampled or not. */
  range: Range;
  /** Those of a convolution. Each has its own stretch of a row. */
  groups: number;
}

interface Drawn {
  input: Float32Array;
  gradient?: Float32Array;
  size: number;
  priority: number;
}

/**
 * Priority sampling: a row's chance grows with its largest value, and it counts for less in return.
 * So the rare outliers that decide a step are there, and sums of errors stay unbiased.
 */
export class RowSampler {
  range: Range = [0, 0];
  /** Highest priority first. The one beyond `most` only sets the bar. */
  private readonly drawn: Drawn[] = [];

  constructor(
    private readonly layer: Layer,
    private readonly most: number,
    private readonly random: () => number,
  ) {}

  add(node: Node, input: HostTensor, gradient?: HostTensor): void {
    const [low, high] = rangeOf(input.data as Float32Array);
    this.range = [Math.min(this.range[0], low), Math.max(this.range[1], high)];
    const read = (tensor: HostTensor, as: Node, kernel: number[]): Rows => {
      if (node.op === 'Conv') return patchesOf(as, kernel, tensor);
      const matrix = rowsOf(tensor);
      return { count: matrix.rows, at: (row) => rowOf(matrix, row) };
    };
    const kernel = this.layer.shape.slice(2);
    const inputs = read(input, node, kernel);
    const pixel = kernel.map(() => 1);
    const gradients = gradient && read(gradient, { ...node, attributes: {} }, pixel);
    for (let row = 0; row < inputs.count; row++) this.offer(inputs.at(row), gradients?.at(row));
  }

  private offer(input: Float32Array, gradient?: Float32Array): void {
    const size = (largestMagnitude(input) * (gradient ? largestMagnitude(gradient) : 1)) ** 2;
    const priority = size / this.random();
    if (!(priority > this.bar && priority < Infinity)) return;
    const place = this.drawn.findLastIndex((other) => other.priority >= priority) + 1;
    const copies = { input: input.slice(), gradient: gradient?.slice() };
    this.drawn.splice(place, 0, { ...copies, size, priority });
    this.drawn.splice(this.most + 1);
  }

  private get bar(): number {
    return this.drawn.at(this.most)?.priority ?? 0;
  }

  sample(): Sample {
    const rows = this.drawn.slice(0, this.most);
    const groups = intOf(productsOf(this.layer)[0].node, 'group') ?? 1;
    const width = groups * widthOf(this.layer);
    const inputs = matrixOf(rows.length, width, new Float32Array(rows.length * width));
    rows.forEach(({ input }, row) => inputs.data.set(input, row * width));
    const gradients = rows.flatMap(({ gradient }) => (gradient ? [gradient] : []));
    return {
      inputs,
      shares: rows.map(({ size }) => Math.max(1, this.bar / size)),
      gradients: gradients.length === rows.length ? gradients : undefined,
      range: this.range,
      groups,
    };
  }
}
