// A float32 tensor for each layout, and what the manifest adds to it.
import { alongAxis, type BlockValues } from '../../compute/blocks';
import { elementCount, isFloat } from '../../compute/dtypes';
import { CHUNK } from '../../compute/memory';
import { split, whole } from '../../compute/spans';
import type { Quantized } from '../../protocol/model';
import { readSample } from '../sample';
import type { Tensor, TensorSource } from '../types';
import { blockCounts, type BlockPlane, type Coding } from './coding';
import { planesOf, type Layout } from './layout';

/** At least a matrix, and with a convolution's short last axes joined: rows are read one by one. */
function inLongRows(coding: Coding): Coding {
  const reshape = (change: (sizes: number[]) => number[]): Coding => {
    const reblock = (plane: BlockPlane): BlockPlane => ({ ...plane, block: change(plane.block) });
    const { shape, zero, scales } = coding;
    return inLongRows({
      ...coding,
      shape: change(shape),
      zero: zero && reblock(zero),
      scales: scales.map(reblock),
    });
  };
  const last = coding.shape.length - 1;
  if (last < 1) return reshape((sizes) => [1, ...sizes]);
  const joinable =
    last > 1 &&
    !coding.codes.packing &&
    planesOf(coding).every(({ block }) => block[last] === coding.shape[last]);
  return joinable
    ? reshape((sizes) => [...sizes.slice(0, -2), sizes[last - 1] * sizes[last]])
    : coding;
}

function codingOf({ shape, codes, zero, scales, transposed }: Coding<Tensor>): Coding {
  const located = ({ stored, groups, ...rest }: BlockPlane<Tensor>): BlockPlane => ({
    ...rest,
    stored: stored.source(),
    groups: groups?.source(),
  });
  return inLongRows({
    shape,
    codes: { ...codes, stored: codes.stored.source() },
    zero: zero && located(zero),
    scales: scales.map(located),
    transposed,
  });
}

function granularityOf({ shape, scales }: Layout): Pick<Quantized, 'granularity' | 'groupSize'> {
  const block = scales.at(-1)?.block ?? shape;
  const counts = blockCounts(shape, block);
  const divided = counts.flatMap((count, axis) => (count > 1 ? [axis] : []));
  if (divided.length === 0) return { granularity: 'tensor' };
  if (divided.length === 1 && block[divided[0]] === 1) return { granularity: 'channel' };
  const groupSize = elementCount(block.map((size, axis) => Math.min(size, shape[axis])));
  return { granularity: 'group', groupSize };
}

export function viewOf(layout: Layout): Tensor {
  const { name, modulePath, bits, transposed, channelAxis, codes } = layout;
  const shape = transposed ? layout.shape.toReversed() : layout.shape;
  const count = elementCount(shape);
  return {
    name,
    modulePath,
    dtype: 'F32',
    shape,
    count,
    bytes: count * 4,
    channelAxis: transposed && channelAxis !== null ? 1 - channelAxis : channelAxis,
    quantized: { name, shape, bits, ...granularityOf(layout) },
    source: (): TensorSource => {
      const coding = codingOf(layout);
      const { path } = coding.codes.stored;
      const storage = { bytes: new Uint8Array() };
      return { tensor: codes.stored.name, path, dtype: 'F32', count, storage, coding };
    },
  };
}

/** The same view of a matrix, with rows for columns. */
export function turned(view: Tensor): Tensor {
  const { shape, channelAxis } = view;
  return {
    ...view,
    shape: shape.toReversed(),
    channelAxis: channelAxis === null ? null : 1 - channelAxis,
    source: () => {
      const source = view.source();
      const { coding = { shape, codes: { stored: source }, scales: [], transposed: false } } =
        source;
      return { ...source, dtype: 'F32', coding: { ...coding, transposed: !coding.transposed } };
    },
  };
}

/** The whole of a tensor that has one value for each channel. */
export function readVector(tensor: Tensor): Float32Array {
  return readSample(tensor.source(), [...split(whole(tensor.count), CHUNK)]);
}

export function multiplied(tensor: Tensor, factors: () => BlockValues): Tensor {
  return {
    ...tensor,
    source: () => {
      const source = tensor.source();
      return { ...source, factors: [...(source.factors ?? []), factors()] };
    },
  };
}

/** Undefined unless there is one factor for each input channel. */
export function withInputFactors(
  tensor: Tensor,
  factors: Tensor,
  groups: number,
): Tensor | undefined {
  const { shape, channelAxis } = tensor;
  if (shape.length < 2 || !isFloat(factors.dtype)) return undefined;
  if (channelAxis === 1) {
    if (factors.count !== shape[0]) return undefined;
    return multiplied(tensor, () => alongAxis(shape, 0, readVector(factors)));
  }
  if (factors.count !== groups * shape[1] || shape[0] % groups !== 0) return undefined;
  return multiplied(tensor, () => ({
    ...alongAxis(shape, 1, readVector(factors)),
    blockRows: shape[0] / groups,
  }));
}
