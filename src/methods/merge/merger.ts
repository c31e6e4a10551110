// The streaming pipeline that every merge method runs in: load a chunk, combine it, finish it.
import type { TensorReader } from '../../checkpoint/reader';
import type { TensorSource } from '../../checkpoint/types';
import { LARGEST_FLOAT32 } from '../../compute/dtypes';
import { kernels, type Pointer } from '../../compute/kernels';
import {
  allocate,
  allocateVector,
  bytesAt,
  CHUNK,
  copyVector,
  fillTail,
  floatsAt,
  padded,
  Rows,
  withScratch,
} from '../../compute/memory';
import { clamp } from '../../compute/numbers';
import type { Span } from '../../compute/spans';
import { InputError } from '../../protocol/errors';
import type { ResolvedParameters } from '../parameters';
import { findMergeMethod } from '../registry';
import type { ChangeReader, MergeMethod, TensorFacts, TensorPass } from './define';

/** One tensor to merge, as plain data for a thread. */
export interface MergeOrder {
  method: string;
  parameters: ResolvedParameters;
  tensor: TensorFacts;
  /** The base's tensor, or the first expert's when there is no base. */
  base: TensorSource;
  /** An expert without the tensor, or without its last rows, leaves the base as it is there. */
  experts: (TensorSource | undefined)[];
  fisher?: (TensorSource | undefined)[];
  /** The merged values, where they are known already and only have to be counted and written. */
  given?: TensorSource;
}

export class TensorMerger {
  readonly method: MergeMethod;
  readonly lambda: number;
  /** The experts' values: after `combine`, their changes as the method left them. */
  readonly experts: Rows;
  /** After `combine`: the merged change before `lambda`, and the merged weights. */
  readonly step: Pointer;
  readonly merged: Pointer;
  private readonly onChanges: boolean;
  private readonly base: Pointer;
  private readonly importances: Rows;
  private readonly stored = allocate(CHUNK * 2);
  private baseHolds?: Span;

  constructor(
    private readonly reader: TensorReader,
    private readonly order: MergeOrder,
  ) {
    const length = Math.min(CHUNK, order.base.count);
    this.method = findMergeMethod(order.method);
    const { space } = this.method;
    this.onChanges = space === 'changes' || (space === 'either' && order.tensor.hasBase);
    this.lambda = Number(order.parameters.lambda ?? 1);
    this.experts = new Rows(order.experts.length, length);
    this.importances = new Rows(order.experts.length, length);
    [this.base, this.step, this.merged] = [
      allocateVector(length),
      allocateVector(length),
      allocateVector(length),
    ];
    if (!order.fisher)
      for (const row of this.importances.pointers) floatsAt(row, padded(length)).fill(1);
  }

  prepare(): unknown {
    return this.method.prepare?.(this.pass(), this.order.parameters);
  }

  pass(): TensorPass {
    const { pointers } = this.experts;
    return {
      ...this.order.tensor,
      experts: pointers.length,
      loadChange: (expert, chunk) => this.loadChange(expert, chunk, pointers[expert]),
      loadWeights: (expert, chunk) => this.loadWeights(expert, chunk, pointers[expert]),
      loadBase: (chunk) => this.loadBase(chunk),
      loadChanges: (chunk) => {
        pointers.forEach((row, expert) => this.loadChange(expert, chunk, row));
        return this.experts;
      },
      readChangeInto: this.readChangeInto,
    };
  }

  /** With `changes`, also keeps there the experts' changes as they were before the method. */
  combine(chunk: Span, prepared: unknown, changes?: Rows): void {
    this.merge(chunk, prepared, changes);
    if (this.onChanges) return;
    const { experts, base, step, merged } = this;
    const length = padded(chunk.count);
    kernels.subtract(step, merged, base, length);
    experts.pointers.forEach((row, expert) => {
      kernels.subtract(row, row, base, length);
      if (changes) copyVector(changes.pointers[expert], row, length);
    });
  }

  /** The part of `combine` that gives `merged`. */
  merge(chunk: Span, prepared: unknown, changes?: Rows): void {
    const { experts, importances, base, step, merged, method, onChanges, readChangeInto } = this;
    const { tensor, parameters, fisher, given } = this.order;
    const { start, count } = chunk;
    const length = padded(count);
    experts.pointers.forEach((row, expert) => {
      if (onChanges) this.loadChange(expert, chunk, row);
      else this.loadWeights(expert, chunk, row);
      if (fisher) this.loadFisher(fisher[expert], chunk, importances.pointers[expert]);
      if (changes && onChanges) copyVector(changes.pointers[expert], row, length);
    });
    if (given) {
      kernels.subtract(step, this.reader.read(given, chunk, merged), base, length);
      return;
    }
    const out = onChanges ? step : merged;
    const loaded = {
      start,
      count,
      length,
      tensor,
      base,
      experts,
      importances,
      out,
      readChangeInto,
    };
    withScratch(() => method.combine(loaded, parameters, prepared));

    const finite = onChanges
      ? kernels.addScaled(merged, base, step, this.lambda, length)
      : kernels.allWithin(merged, -LARGEST_FLOAT32, LARGEST_FLOAT32, length);
    if (!finite) this.settleNonFinite(chunk);
  }

  private readonly readChangeInto: ChangeReader = (expert, span, out) =>
    withScratch(() => {
      const base = this.reader.read(this.order.base, span, allocateVector(span.count));
      this.loadChange(expert, span, out, base);
    });

  private loadBase(chunk: Span): Pointer {
    if (this.baseHolds !== chunk)
      this.reader.read(this.order.base, (this.baseHolds = chunk), this.base);
    return this.base;
  }

  private loadWeights(
    expert: number,
    chunk: Span,
    out: Pointer,
    base = this.loadBase(chunk),
  ): Pointer {
    const source = this.order.experts[expert];
    const present = isSameTensor(source, this.order.base)
      ? 0
      : this.readPresent(source, chunk, out);
    if (present < chunk.count)
      floatsAt(out, padded(chunk.count)).set(
        floatsAt(base, padded(chunk.count)).subarray(present),
        present,
      );
    return out;
  }

  private loadChange(
    expert: number,
    chunk: Span,
    out: Pointer,
    base = this.loadBase(chunk),
  ): Pointer {
    if (this.loadBf16Change(this.order.experts[expert], chunk, out, base)) return out;
    this.loadWeights(expert, chunk, out, base);
    if (kernels.subtract(out, out, base, padded(chunk.count))) return out;
    const offset = floatsAt(out, chunk.count).findIndex((change) => !Number.isFinite(change));
    const culprit = Number.isFinite(floatsAt(base, chunk.count)[offset])
      ? this.order.experts[expert]
      : undefined;
    throw nonFiniteError(culprit ?? this.order.base, chunk.start + offset);
  }

  /** The usual case, in one pass. Returns false if it is not that case. */
  private loadBf16Change(
    source: TensorSource | undefined,
    { start, count }: Span,
    out: Pointer,
    base: Pointer,
  ): boolean {
    if (source?.dtype !== 'BF16' || !isAsStored(source)) return false;
    if (start + count > source.count) return false;
    const stored = bytesAt(this.stored, padded(count) * 2).fill(0, count * 2);
    this.reader.readBytes(source, start * 2, stored.subarray(0, count * 2));
    return kernels.subtractFromBf16(out, this.stored, base, padded(count)) === 1;
  }

  private loadFisher(source: TensorSource | undefined, chunk: Span, out: Pointer): void {
    fillTail(out, this.readPresent(source, chunk, out), chunk.count);
    if (!source || kernels.allWithin(out, 0, LARGEST_FLOAT32, chunk.count)) return;
    const problem = `Tensor "${source.tensor}" has negative or non-finite Fisher values.`;
    throw new InputError(
      source.path,
      problem,
      'Fisher values are means of squares; check that this is a Fisher file.',
    );
  }

  /** Reads as much of the chunk as the source has, and returns how much that was. */
  private readPresent(
    source: TensorSource | undefined,
    { start, count }: Span,
    out: Pointer,
  ): number {
    const present = clamp((source?.count ?? 0) - start, 0, count);
    if (source && present > 0) this.reader.read(source, { start, count: present }, out);
    return present;
  }

  /** A mask of minus infinity that every expert has stays; any other non-finite value is an error. */
  private settleNonFinite({ start, count }: Span): void {
    const merged = floatsAt(this.merged, count);
    // Changes were checked as they were loaded, so there only the base can hold such a value.
    const rows = this.onChanges ? [this.base] : this.experts.pointers;
    const inputs = rows.map((row) => floatsAt(row, count));
    for (let offset = 0; offset < count; offset++) {
      if (Number.isFinite(merged[offset])) continue;
      const culprit = inputs.findIndex((values) => !Number.isFinite(values[offset]));
      if (culprit < 0) throw overflowError(this.order.base);
      merged[offset] = inputs[0][offset];
      if (inputs.some((values) => !Object.is(values[offset], merged[offset])))
        throw nonFiniteError(this.order.experts[culprit] ?? this.order.base, start + offset);
    }
  }
}

function isAsStored({ coding, derived, factors }: TensorSource): boolean {
  return !coding && !derived && !factors;
}

/** The first expert stands in for a missing base, and need not be read twice. */
function isSameTensor(expert: TensorSource | undefined, base: TensorSource): boolean {
  if (
    expert?.path !== base.path ||
    expert.count !== base.count ||
    ![expert, base].every(isAsStored)
  )
    return false;
  return (
    'offset' in expert.storage &&
    'offset' in base.storage &&
    expert.storage.offset === base.storage.offset
  );
}

function overflowError({ tensor }: TensorSource): InputError {
  const problem = 'Its merged values are too large for F32.';
  return new InputError(`Tensor "${tensor}"`, problem, 'Lower lambda or the weights.');
}

function nonFiniteError({ path, tensor }: TensorSource, element: number): InputError {
  const problem = `Tensor "${tensor}" has NaN or infinity at element ${element}, where the other models differ.`;
  return new InputError(
    path,
    problem,
    'Its training probably diverged; use an earlier checkpoint.',
  );
}
