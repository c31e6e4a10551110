import type { Histogram, MatrixSize } from './model';

/** Compares `a` with the reference `b`. With a base, their changes from it are compared too. */
export interface DiffRequest {
  a: string;
  b: string;
  base?: string;
}

export interface DiffMeasures {
  /** norm(A - B) / norm(B). Null where B is zero and A is not. */
  relativeError: number | null;
  /** Null where only one of the two is zero. */
  cosine: number | null;
  /** Share of elements with opposite signs: of the changes given a base, else of the weights. */
  signFlips: number;
  /** The projection of A's change on B's change, as a share of B's change. */
  changeKept: number | null;
  maxDifference: number;
  /** Elements left out because they are NaN or infinite on one side, and unlike the other. */
  nonFinite: number;
}

export interface TensorDiff extends DiffMeasures {
  name: string;
  shape: number[];
  matrix: MatrixSize;
}

export interface ModelDiff {
  labels: { a: string; b: string };
  /** Over all floating-point tensors together, but for the fill values of attention masks. */
  overall: DiffMeasures;
  tensors: TensorDiff[];
  onlyInA: string[];
  onlyInB: string[];
  /** Tensors that both have but that cannot be compared, with the reason. */
  skipped: { name: string; reason: string }[];
  notes: string[];
}

export interface TensorPairRequest extends DiffRequest {
  tensor: string;
  /** Show each side's change from the base rather than its weights. */
  fromBase: boolean;
}

export interface TensorPair {
  /** A's and B's, over the same bins. */
  histograms: [Histogram, Histogram];
  /** False where it was asked for but the base lacks the tensor. */
  fromBase: boolean;
}
