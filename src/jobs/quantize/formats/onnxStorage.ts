// Which tensors hold a layer in an ONNX file.
import { elementCount, type Dtype } from '../../../compute/dtypes';
import { clamp } from '../../../compute/numbers';
import { productsOf } from '../../../methods/model/layers';
import { widthOf } from '../../../methods/model/layout';
import type { Layer } from '../../../methods/model/types';
import type { Part } from '../../../methods/quantize/grid/store';
import type { PlannedLayer } from '../../../methods/quantize/model/types';
import { findQuantizeMethod } from '../../../methods/registry';
import type { OutputFormat } from '../../../protocol/quantize';
import type { Adjust } from './types';

export const PER_AXIS_OPSET = 13;
/** Also the first with 4-bit types. */
export const BLOCKED_OPSET = 21;

/** The block sizes that onnxruntime has kernels for. */
const [SMALLEST_BLOCK, LARGEST_BLOCK] = [16, 256];

export interface OnnxTarget {
  format: OutputFormat;
  /** The newest opset that the graph has or can be given. */
  reach: number;
  /** Layers' inputs are rounded to calibrated grids. */
  staticActivations: boolean;
}

/**
 * "operator" is DequantizeLinear. "arithmetic" is Cast, Sub and Mul, which needs no newer opset and
 * lets a lookup convert only the rows it takes. "levels" looks packed codes up in a table. The other
 * two are onnxruntime's own operators.
 */
export type Form = 'operator' | 'arithmetic' | 'levels' | 'MatMulNBits' | 'GatherBlockQuantized';

export interface Storage {
  form: Form;
  /** The width that a code is stored in. */
  width: 4 | 8;
  /** Stored as [inputs, outputs] although the source is not. */
  turned: boolean;
  /** For the forms with blocks. */
  blockSize: number;
  codes: Part;
  /** Absent for levels, which the graph holds. */
  scales?: Part;
  zeros?: Part;
}

function onlyMultiplies(layer: Layer): boolean {
  return (
    layer.kind === 'linear' &&
    layer.shape.length === 2 &&
    layer.uses.length > 0 &&
    !layer.readElsewhere
  );
}

function blockNear(size: number): number {
  return clamp(2 ** Math.round(Math.log2(size)), SMALLEST_BLOCK, LARGEST_BLOCK);
}

/** Integer products take 8-bit codes with at most a scale per channel. */
export function runsInIntegers(layer: Layer, { format }: OnnxTarget): boolean {
  return format === 'dynamic' && layer.kind !== 'convolution' && productsOf(layer).length > 0;
}

export function fitToOnnx(
  layer: Layer,
  { bits, granularity, group_size: size }: PlannedLayer['settings'],
  target: OnnxTarget,
  adjust: Adjust,
): void {
  if (granularity !== 'group') return;
  const perChannel = (why?: string): void =>
    adjust({ granularity: 'channel' }, why && `per channel, since ${why}`);
  if (target.format === 'matmul_nbits' && onlyMultiplies(layer)) {
    if (blockNear(size) !== size)
      adjust(
        { group_size: blockNear(size) },
        `in groups of ${blockNear(size)}, since MatMulNBits takes a power of two from 16 to 256`,
      );
  } else if (size >= widthOf(layer)) perChannel();
  else if (layer.shape.length > 2) perChannel('ONNX has groups only for matrices');
  else if (runsInIntegers(layer, target)) perChannel('integer products have no groups');
  else if (target.staticActivations && bits > 4)
    perChannel('8-bit products with quantized inputs have no groups');
  else if (target.reach < BLOCKED_OPSET) perChannel(`groups need opset ${BLOCKED_OPSET}`);
}

function nbitsStorage(layer: PlannedLayer): Storage {
  const { name, channels, settings } = layer;
  const { bits, granularity, group_size: size, symmetric } = settings;
  const width = bits <= 4 ? 4 : 8;
  // It knows only blocks, so a channel's one scale is stored for each of them.
  const blockSize = granularity === 'group' ? size : Math.min(128, blockNear(widthOf(layer)));
  const blocks = Math.ceil(widthOf(layer) / blockSize);
  const repeat = granularity === 'group' ? 1 : blocks;
  const packing = { bits: width, shift: symmetric ? 2 ** (width - 1) - 2 ** (bits - 1) : 0 };
  const [blockBytes, zeroBytes] = [(blockSize * width) / 8, Math.ceil((blocks * width) / 8)];
  return {
    form: 'MatMulNBits',
    width,
    turned: layer.axis === 0,
    blockSize,
    codes: {
      name: `${name}_quantized`,
      dtype: 'U8',
      shape: [channels, blocks, blockBytes],
      content: 'codes',
      packing,
      rowBytes: blocks * blockBytes,
    },
    scales: {
      name: `${name}_scale`,
      dtype: 'F32',
      shape: [channels, blocks],
      content: 'scales',
      repeat,
    },
    zeros: symmetric
      ? undefined
      : {
          name: `${name}_zero_point`,
          dtype: 'U8',
          shape: [channels, zeroBytes],
          content: 'zeros',
          packing,
          rowBytes: zeroBytes,
          repeat,
        },
  };
}

function formOf(
  { kind, settings, uses, readElsewhere }: PlannedLayer,
  width: number,
  { format, reach }: OnnxTarget,
): Form {
  const { granularity, group_size: size } = settings;
  if (reach < PER_AXIS_OPSET) return 'arithmetic';
  if (kind !== 'embedding' || uses.length === 0) return 'operator';
  if (granularity !== 'group') return width === 8 ? 'arithmetic' : 'operator';
  const onlyLooksUp = !readElsewhere && uses.every(({ node }) => node.op === 'Gather');
  return format === 'matmul_nbits' && onlyLooksUp && width === 4 && blockNear(size) === size
    ? 'GatherBlockQuantized'
    : 'operator';
}

function levelsStorage({ name, shape, outer, settings: { bits } }: PlannedLayer): Storage {
  const codes: Part = {
    name: `${name}_quantized`,
    dtype: 'U8',
    shape: [Math.ceil((elementCount(shape) * bits) / 8)],
    outer,
    content: 'codes',
    packing: { bits, shift: 0 },
  };
  return { form: 'levels', width: 8, turned: false, blockSize: 0, codes };
}

export function storageOf(layer: PlannedLayer, target: OnnxTarget): Storage {
  if (findQuantizeMethod(layer.settings.method).storesLevels) return levelsStorage(layer);
  if (target.format === 'matmul_nbits' && onlyMultiplies(layer)) return nbitsStorage(layer);
  const { name, channels, settings } = layer;
  const { bits, granularity, group_size: blockSize, symmetric } = settings;
  const integer = runsInIntegers(layer, target);
  const width = bits <= 4 && target.reach >= BLOCKED_OPSET && !integer ? 4 : 8;
  const form = formOf(layer, width, target);
  const turned = integer && onlyMultiplies(layer) && layer.axis === 0;
  const [shape, outer] = turned
    ? [layer.shape.toReversed(), layer.inner]
    : [layer.shape, layer.outer];

  const groups = Math.ceil(widthOf(layer) / blockSize);
  const perChannel =
    form === 'arithmetic'
      ? shape.map((size, axis) => (axis === layer.axis ? size : 1))
      : [channels];
  const grid = {
    tensor: { shape: [], single: true },
    channel: { shape: perChannel },
    group:
      layer.axis === 0
        ? { shape: [channels, groups] }
        : { shape: [groups, channels], outer: groups },
  }[granularity];
  const coded = {
    dtype: `${symmetric ? 'I' : 'U'}${width}` as Dtype,
    packing: { bits: width, shift: symmetric ? -(2 ** (bits - 1)) : 0 },
  };
  // The runtime's integer operators want a zero point even where it is 0.
  const hasZeros = !symmetric || (target.staticActivations && form === 'operator');
  return {
    form,
    width,
    turned,
    blockSize,
    codes: { name: `${name}_quantized`, shape, outer, content: 'codes', ...coded },
    scales: { name: `${name}_scale`, dtype: 'F32', content: 'scales', ...grid },
    zeros: hasZeros
      ? { name: `${name}_zero_point`, content: 'zeros', ...coded, ...grid }
      : undefined,
  };
}
