// One tensor of the base with an adapter's change. It keeps the base's type, in which it would be
// written, but is read in float32, so a small change is not rounded away before it is used.
import { createHash } from 'node:crypto';
import { elementCount, isFloat } from '../../compute/dtypes';
import { storedBytes } from '../layout';
import type { Tensor, TensorSource } from '../types';
import type { ModuleFactors } from './contents';
import type { LowRankChange } from './weights';

function derivedFrom(tensor: Tensor, change?: () => Omit<LowRankChange, 'key'>): Tensor {
  const source = (): TensorSource => {
    const [base, parts] = [tensor.source(), change?.()];
    const key = createHash('sha256')
      .update(JSON.stringify([base, parts]))
      .digest('base64');
    const derived = { kind: 'adapted' as const, base, change: parts && { ...parts, key } };
    return { ...base, derived };
  };
  return { ...tensor, source };
}

/** A tensor that the adapter saved, in the place of the base's. */
export function inPlaceOf(original: Tensor, saved: Tensor): Tensor {
  const placed = { ...saved, channelAxis: original.channelAxis };
  const { dtype } = original;
  if (dtype === saved.dtype || !isFloat(dtype)) return placed;
  return {
    ...placed,
    dtype,
    bytes: storedBytes({ ...saved, dtype }),
    source: () => ({ ...derivedFrom(saved).source(), dtype }),
  };
}

/** Whether the weight is stored as inputs by outputs; undefined if the factors do not fit it. */
export function isInputMajor(
  { shape, channelAxis, dtype }: Tensor,
  { a, b, ofEmbedding, rank, magnitude }: ModuleFactors,
  mayBeTurned: boolean,
): boolean | undefined {
  const product = [b.shape[0], ...a.shape.slice(1)];
  const isWellFormed =
    b.count === b.shape[0] * rank && (magnitude?.count ?? product[0]) === product[0];
  if (!isFloat(dtype) || !isWellFormed || elementCount(shape) === 0) return undefined;
  // As in PEFT, the kind of layer has the last word over fan_in_fan_out.
  const layouts = ofEmbedding || channelAxis === 1 ? [true] : mayBeTurned ? [true, false] : [false];
  return layouts.find((turned) =>
    turned
      ? shape.length === 2 && shape.join() === product.toReversed().join()
      : shape.join() === product.join(),
  );
}

export function withFactors(weight: Tensor, factors: ModuleFactors, inputMajor: boolean): Tensor {
  const { a, b, rank, scale, magnitude } = factors;
  const [left, right] = inputMajor ? [a, b] : [b, a];
  return derivedFrom(weight, () => ({
    columns: weight.count / weight.shape[0],
    rank,
    scale,
    left: { source: left.source(), transposed: inputMajor },
    right: { source: right.source(), transposed: inputMajor },
    lengths: magnitude && { source: magnitude.source(), of: inputMajor ? 'columns' : 'rows' },
  }));
}

/** A change of rank one, whose left factor is the number 1. */
export function withAddedBias(bias: Tensor, added: Tensor, scale: number): Tensor {
  const storage = { bytes: new Uint8Array(Float32Array.of(1).buffer) };
  return derivedFrom(bias, () => ({
    columns: bias.count,
    rank: 1,
    scale,
    left: { source: { ...added.source(), dtype: 'F32', count: 1, storage }, transposed: false },
    right: { source: added.source(), transposed: false },
  }));
}
