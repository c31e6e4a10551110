// What the finder of each format returns, and the checks they share.
import { elementCount, isFloat, isNumeric } from '../../compute/dtypes';
import { formatShape } from '../../protocol/format';
import type { Tensor } from '../types';
import { blockCounts, type BlockPlane, type Coding } from './coding';

export interface Layout extends Coding<Tensor> {
  /** What the weight was called before it was quantized, as far as the file shows. */
  name: string;
  modulePath: string;
  /** In the order of `shape`. */
  channelAxis: number | null;
  bits: number;
}

export interface Findings {
  layouts: Layout[];
  /** Tensors that only serve quantization: scales, zero points, stored shapes. */
  helpers: Set<Tensor>;
  /** Codes that cannot be decoded, with the reason. */
  undecoded: Map<Tensor, string>;
  /** Why the float views are not the whole model, apart from such codes. */
  obstacle?: string;
}

export function noFindings(): Findings {
  return { layouts: [], helpers: new Set(), undecoded: new Map() };
}

/** Its message completes "shown as stored codes, because". */
export class Undecodable extends Error {}

/** A layout that does not add up costs its tensor the dequantized view, and nothing else. */
export function attempt(findings: Findings, codes: Tensor, find: () => Layout): void {
  try {
    const layout = find();
    for (const { stored } of layout.scales) {
      if (!isFloat(stored.dtype))
        throw new Undecodable(`the scale "${stored.name}" is ${stored.dtype}`);
    }
    for (const { name, dtype } of [codes, layout.zero?.stored ?? codes])
      if (!isNumeric(dtype)) throw new Undecodable(`"${name}" is ${dtype}`);
    findings.layouts.push(layout);
    for (const { stored, groups } of planesOf(layout)) {
      findings.helpers.add(stored);
      if (groups) findings.helpers.add(groups);
    }
  } catch (error) {
    if (!(error instanceof Undecodable)) throw error;
    findings.undecoded.set(codes, error.message);
  }
}

export function planesOf<Stored>({ zero, scales }: Coding<Stored>): BlockPlane<Stored>[] {
  return zero ? [...scales, zero] : scales;
}

export function misfit({ name, shape }: Tensor, weights: number[]): Undecodable {
  return new Undecodable(
    `"${name}" (${formatShape(shape)}) does not fit weights of ${formatShape(weights)}`,
  );
}

/** One value for each block. It may be stored flat, or with axes of size 1 left out. */
export function perBlock(stored: Tensor, shape: number[], block: number[]): BlockPlane<Tensor> {
  const counts = blockCounts(shape, block);
  const [have, need] = [stored.shape, counts].map((sizes) => sizes.filter((size) => size !== 1));
  const fits =
    stored.count === elementCount(counts) && (have.length < 2 || have.join() === need.join());
  if (!fits && elementCount(shape) > 0) throw misfit(stored, shape);
  return { stored, block };
}

/** One value for all, or one for each index of the axis. */
export function perAxis(stored: Tensor, shape: number[], axis: number): BlockPlane<Tensor> {
  return perBlock(stored, shape, stored.count === 1 ? shape : inGroups(shape, axis, 1, shape));
}

/** Blocks of `size` along one axis, and of `others` (by default 1) along the rest. */
export function inGroups(shape: number[], axis: number, size: number, others?: number[]): number[] {
  const along = axis < 0 ? axis + shape.length : axis;
  if (!(along >= 0 && along < shape.length))
    throw new Undecodable(`weights of ${formatShape(shape)} have no axis ${axis}`);
  if (!Number.isSafeInteger(size) || size < 1) throw new Undecodable(`the block size is ${size}`);
  return shape.map((_, index) => (index === along ? size : (others?.[index] ?? 1)));
}

export function checkedGroups(groups: Tensor | undefined, shape: number[]): Tensor | undefined {
  if (groups && (!/^I(32|64)$/.test(groups.dtype) || groups.count !== shape.at(-1)))
    throw misfit(groups, shape);
  return groups;
}
