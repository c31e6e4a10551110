// Finds the codes of a safetensors model: those of compressed-tensors, and those we cannot decode.
import { dtypeInfo } from '../../compute/dtypes';
import { whole } from '../../compute/spans';
import { isRecord } from '../files';
import { withReader, type TensorReader } from '../reader';
import type { Checkpoint, Tensor } from '../types';
import { blockCounts, type BlockPlane, type Plane } from './coding';
import {
  quantizationConfig,
  schemeFor,
  weightSchemes,
  type WeightScheme,
} from './compressedConfig';
import {
  attempt,
  checkedGroups,
  misfit,
  noFindings,
  perBlock,
  Undecodable,
  type Findings,
  type Layout,
} from './layout';

const CODES = /^(?:(.*)\.)?(weight|weight_packed|qweight)$/;
const ACTIVATION_GRID = /(^|\.)(input|output|[qkv])_(scale|zero_point)$/;

interface Module {
  name: string;
  codes: Tensor;
  part: (name: string) => Tensor | undefined;
}

function wordsFor(fields: number, bits: number): number {
  return Math.ceil((fields * bits) / 32);
}

/** The one value that opening reads: packing loses the width of a row. */
function unpackedShape({ codes, part }: Module, reader: TensorReader): number[] {
  const stored = part('weight_shape');
  if (codes.dtype !== 'I32') throw new Undecodable(`the codes are packed in ${codes.dtype}`);
  if (!stored) throw new Undecodable('weight_shape is missing');
  if (stored.count !== 2 || !/^I(32|64)$/.test(stored.dtype)) throw misfit(stored, codes.shape);
  return [...reader.readExact(stored.source(), whole(2))];
}

function blockOf(scale: Tensor, shape: number[], { block }: WeightScheme): number[] {
  const [rows, columns] = shape;
  if (scale.count === 1) return shape;
  if (block && blockCounts(shape, block).join() === scale.shape.join()) return block;
  if (scale.count === rows && !block) return [1, columns];
  throw misfit(scale, shape);
}

function zeroPlane(
  stored: Tensor,
  shape: number[],
  block: number[],
  bits: number,
): BlockPlane<Tensor> {
  if (stored.dtype !== 'I32') return perBlock(stored, shape, block);
  const [rows, columns] = blockCounts(shape, block);
  if (stored.shape.join() !== [wordsFor(rows, bits), columns].join()) throw misfit(stored, shape);
  return { stored, block, packing: { bits, offset: 2 ** (bits - 1) } };
}

function layoutOf(module: Module, schemes: WeightScheme[], reader: TensorReader): Layout {
  const { codes, part } = module;
  const scale = part('weight_scale');
  if (part('weight_global_scale')) throw new Undecodable('the scales are quantized themselves');
  if (!scale) throw new Undecodable('weight_scale is missing');
  if (codes.shape.length !== 2) throw new Undecodable('the codes are not a matrix');
  const packed = codes.name.endsWith('_packed');
  const shape = packed ? unpackedShape(module, reader) : codes.shape;
  if (!packed && dtypeInfo(codes.dtype).bits > 8)
    throw new Undecodable('the model was saved before it was compressed');

  // What the shapes allow narrows the choice, since not every target can be matched.
  const possible = schemes.filter(
    ({ bits }) =>
      !packed ||
      (shape[1] > 0 && codes.shape.join() === [shape[0], wordsFor(shape[1], bits)].join()),
  );
  const fitting = possible.filter(({ block }) =>
    block
      ? blockCounts(shape, block).join() === scale.shape.join()
      : scale.count === 1 || scale.count === shape[0],
  );
  const scheme = schemeFor(module.name, fitting.length > 0 ? fitting : possible);
  if (!scheme) throw new Undecodable('no group of the quantization_config fits the codes');
  const { bits, symmetric } = scheme;
  const block = blockOf(scale, shape, scheme);
  const groups = checkedGroups(part('weight_g_idx'), shape);
  const zero = part('weight_zero_point');
  if (!zero && !symmetric) throw new Undecodable('weight_zero_point is missing');

  const plane: Plane<Tensor> = { stored: codes };
  if (packed) plane.packing = { bits, offset: 2 ** (bits - 1), rowBits: codes.shape[1] * 32 };
  const name = codes.name.replace(/_packed$/, '');
  return {
    name,
    modulePath: name,
    channelAxis: 0,
    bits,
    shape,
    codes: plane,
    scales: [{ ...perBlock(scale, shape, block), groups }],
    zero: zero && { ...zeroPlane(zero, shape, block, bits), groups },
    transposed: false,
  };
}

function quantizedModules({ tensors, byName }: Checkpoint): Module[] {
  return tensors.flatMap((codes) => {
    const match = CODES.exec(codes.name);
    if (!match) return [];
    const [, name = '', kind] = match;
    const part = (suffix: string): Tensor | undefined =>
      byName.get(codes.name.slice(0, -kind.length) + suffix);
    const coded = kind !== 'weight' || dtypeInfo(codes.dtype).bits <= 8 || part('weight_scale');
    return coded ? [{ name, codes, part }] : [];
  });
}

function foreignLayout({ codes, part }: Module, method: unknown): string {
  if (codes.name.endsWith('qweight')) return 'Weightsmith does not decode GPTQ or AWQ packing';
  if (part('SCB') ?? part('weight.quant_map')) return 'Weightsmith does not decode bitsandbytes';
  return typeof method === 'string'
    ? `Weightsmith does not decode the quant_method ${JSON.stringify(method)}`
    : 'no readable quantization_config says how to decode them';
}

export function findCompressedCodes(checkpoint: Checkpoint): Findings {
  const config = quantizationConfig(checkpoint) ?? {};
  const { quant_method: method, transform_config: transforms, sparsity_config: sparsity } = config;
  const findings = noFindings();
  const modules = quantizedModules(checkpoint);
  if (method !== 'compressed-tensors') {
    for (const module of modules)
      findings.undecoded.set(module.codes, foreignLayout(module, method));
    return findings;
  }

  const schemes = weightSchemes(config);
  withReader((reader) => {
    for (const module of modules)
      attempt(findings, module.codes, () => layoutOf(module, schemes, reader));
  });
  for (const { codes, part } of modules) {
    const shape = part('weight_shape');
    if (shape && !findings.undecoded.has(codes)) findings.helpers.add(shape);
  }
  for (const tensor of checkpoint.tensors)
    if (ACTIVATION_GRID.test(tensor.name)) findings.helpers.add(tensor);
  if (isRecord(transforms) && Object.keys(transforms).length > 0)
    findings.obstacle = 'its weights are rotated by a transform_config';
  if (isRecord(sparsity) && (sparsity.format ?? 'dense') !== 'dense')
    findings.obstacle = 'its weights are stored sparse';
  return findings;
}
