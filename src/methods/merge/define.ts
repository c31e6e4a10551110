// What a merge method is, and the parameters that several share.
import type { Context } from '../../compute/context';
import type { Pointer } from '../../compute/kernels';
import type { Rows } from '../../compute/memory';
import type { Span } from '../../compute/spans';
import type { ChunkLoader } from '../../compute/topK';
import type { Chart } from '../../protocol/charts';
import type { Findings } from '../../protocol/merge';
import type { MethodInfo, ParameterSpec } from '../../protocol/methods';
import type { ResolvedParameters } from '../parameters';

/** What a method may know of the tensor that it merges. */
export interface TensorFacts {
  /** In the output. */
  name: string;
  modulePath: string;
  /** For a preview's sample, that of the sample: its runs are its rows. */
  shape: number[];
  count: number;
  /** The axis of the output channels; null for a scalar. */
  channelAxis: number | null;
  /** The recipe's. */
  seed: number;
  /** Without one, the first expert stands in for it. */
  hasBase: boolean;
}

/** Reads any span of at most a chunk of an expert's change, and its padding, to `out`. */
export type ChangeReader = (expert: number, span: Span, out: Pointer) => void;

/** A chunk of one tensor, loaded for every expert. */
export interface MergeChunk extends Span {
  /** `count` with its zero padding: the length to give to kernels. */
  length: number;
  tensor: TensorFacts;
  base: Pointer;
  /** Changes or weights, as the method declares. Conflicts are counted in what it leaves here. */
  experts: Rows;
  /** Fisher values, or all ones for a method that does not need them. */
  importances: Rows;
  out: Pointer;
  /** For a method that has to look beyond the chunk. */
  readChangeInto: ChangeReader;
}

/** A whole tensor, for a method that has to see all of it before it can merge a part. */
export interface TensorPass extends TensorFacts {
  experts: number;
  /** These load any span of at most a chunk into a vector that is the expert's own. */
  loadChange: ChunkLoader;
  loadWeights: ChunkLoader;
  loadBase(chunk: Span): Pointer;
  /** Every expert's change, each in that same vector. */
  loadChanges(chunk: Span): Rows;
  readChangeInto: ChangeReader;
}

/** A tensor for a method that works on it as a matrix. */
export interface WholeTensor extends TensorFacts {
  experts: number;
  readChange(expert: number): Float32Array;
  /** The squared norm of the base's weights. */
  baseEnergy(): number;
}

/** A merged tensor, for a method's charts. */
export interface ExaminedTensor {
  name: string;
  modulePath: string;
  elements: number;
  /** Lists in the findings have a value for each of these experts, by their place in the merge. */
  members: number[];
  findings: Findings;
}

export interface MergeMethod<
  Parameters = ResolvedParameters,
  Prepared = unknown,
> extends MethodInfo {
  /**
   * A method on changes gets expert - base and its result is added to the base, times `lambda`.
   * A method on weights gets the experts as they are and returns the merged weights.
   * One that takes either works on changes if there is a base.
   */
  space: 'changes' | 'weights' | 'either';
  /** Parameters that mergekit accepts for this method although they do nothing. */
  inert?: string[];
  /** Which expert won a weight: the one nearest the result, or the one that pulled hardest. */
  winner: 'nearest' | 'largest';
  /** Where Fisher values are taken when they come from data, if not at the experts themselves. */
  fisherAt?: 'sign_aligned';
  /** Checks the parameters together, fills in those that depend on the experts, and adds notes. */
  settle?(parameters: Parameters, experts: number, notes: string[]): Parameters;
  /** Returns plain data, which is handed to `combine` on whichever thread runs it. */
  prepare?(tensor: TensorPass, parameters: Parameters): Prepared;
  /** Takes the place of `prepare` where that needs linear algebra, which runs on the main thread. */
  solve?(tensor: WholeTensor, parameters: Parameters, context: Context): Promise<Prepared>;
  combine(chunk: MergeChunk, parameters: Parameters, prepared: Prepared): void;
  /** What the report keeps of a tensor. */
  findings?(prepared: Prepared): Findings | undefined;
  /** From the tensors that have findings. */
  charts?(tensors: ExaminedTensor[], experts: string[], parameters: Parameters): Chart[];
  warnings?(tensors: ExaminedTensor[]): string[];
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
