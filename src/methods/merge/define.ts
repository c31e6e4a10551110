// What a merge method is, and the parameters that several share.
import type { Pointer } from '../../compute/kernels';
import type { Rows } from '../../compute/memory';
import type { Span } from '../../compute/spans';
import type { ChunkLoader } from '../../compute/topK';
import type { MethodInfo, ParameterSpec } from '../../protocol/methods';
import type { ResolvedParameters } from '../parameters';

/** A chunk of one tensor, loaded for every expert. */
export interface MergeChunk extends Span {
  /** `count` with its zero padding: the length to give to kernels. */
  length: number;
  /** Changes or weights, as the method declares. Conflicts are counted in what it leaves here. */
  experts: Rows;
  /** Fisher values, or all ones for a method that does not need them. */
  importances: Rows;
  out: Pointer;
}

/** A whole tensor, for a method that has to see all of it before it can merge a part. */
export interface TensorPass {
  count: number;
  loadChange: ChunkLoader;
}

export interface MergeMethod<
  Parameters = ResolvedParameters,
  Prepared = unknown,
> extends MethodInfo {
  /**
   * A method on changes gets expert - base and its result is added to the base, times `lambda`.
   * A method on weights gets the experts as they are and returns the merged weights.
   */
  space: 'changes' | 'weights';
  /** Which expert won a weight: the one nearest the result, or the one that pulled hardest. */
  winner: 'nearest' | 'largest';
  /** Where Fisher values are taken when they come from data, if not at the experts themselves. */
  fisherAt?: 'sign_aligned';
  /** Checks the parameters together, fills in those that depend on the experts, and adds notes. */
  settle?(parameters: Parameters, experts: number, notes: string[]): Parameters;
  /** Returns plain data, which is handed to `combine` on whichever thread runs it. */
  prepare?(tensor: TensorPass, parameters: Parameters): Prepared;
  combine(chunk: MergeChunk, parameters: Parameters, prepared: Prepared): void;
}

/** `Parameters` describes what resolving the declared parameters gives. */
export function defineMerge<Parameters, Prepared = undefined>(
  method: Omit<MergeMethod<Parameters, Prepared>, 'kind'>,
): MergeMethod {
  return { ...method, kind: 'merge' } as unknown as MergeMethod;
}

export const WEIGHT: ParameterSpec = {
  name: 'weight',
  help: 'How much an expert counts.',
  type: 'number',
  default: 1,
  perExpert: true,
};

export const LAMBDA: ParameterSpec = {
  name: 'lambda',
  help: 'Scales the merged change before it is added to the base.',
  type: 'number',
  default: 1,
  tuning: { values: [0.3, 0.5, 0.75, 1, 1.3, 1.6] },
  slider: { min: 0, max: 2, step: 0.05 },
};

export function normalizeParameter(byDefault: boolean, help: string): ParameterSpec {
  return { name: 'normalize', help, type: 'boolean', default: byDefault };
}
