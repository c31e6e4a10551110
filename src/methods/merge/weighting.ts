import { kernels } from '../../compute/kernels';
import { vectorOf, withScratch } from '../../compute/memory';
import { sum } from '../../compute/numbers';
import type { MergeChunk } from './define';

/** Sums of weights smaller than this count as zero. */
const NEGLIGIBLE = 1e-8;

export function cancelsOut(weights: number[]): boolean {
  return Math.abs(sum(weights)) < NEGLIGIBLE;
}

/** Multiplies each expert's values by its weight, in place. */
export function applyWeights({ experts, length }: MergeChunk, weights: number[]): void {
  experts.pointers.forEach((values, expert) => {
    if (weights[expert] !== 1) kernels.scale(values, values, weights[expert], length);
  });
}

/** out = the sum of the experts' values, each times its factor. */
export function weightedSum({ experts, out, length }: MergeChunk, factors: number[]): void {
  withScratch(() => kernels.sumRows(out, ...experts.span, vectorOf(factors), length));
}
