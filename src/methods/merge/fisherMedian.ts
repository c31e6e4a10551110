import { kernels } from '../../compute/kernels';
import { allocate } from '../../compute/memory';
import { plural } from '../../protocol/format';
import type { ParameterSpec } from '../../protocol/methods';
import { parameterError } from '../parameters';
import { defineMerge, LAMBDA, type MergeChunk } from './define';

interface MedianParameters {
  top_k?: number;
  keep_ratio?: number;
  keep: 'top_k' | 'above_mean';
}

const PARAMETERS: ParameterSpec[] = [
  {
    name: 'top_k',
    help: 'How many of the largest changes take part in each median. By default 60% of the experts, and at least 2.',
    type: 'integer',
    min: 1,
    tuning: { values: 'experts', unless: ['keep_ratio', 'keep'] },
    slider: { min: 1, max: 'experts', step: 1 },
  },
  LAMBDA,
  {
    name: 'keep_ratio',
    help: 'Gives top_k as a share of the experts.',
    type: 'number',
    above: 0,
    max: 1,
  },
  {
    name: 'keep',
    help: "With above_mean, a change takes part if it is at least the mean magnitude of that weight's changes.",
    type: 'text',
    choices: ['top_k', 'above_mean'],
    default: 'top_k',
  },
];

function settleTopK(parameters: MedianParameters, experts: number): MedianParameters {
  const { top_k: given, keep_ratio: ratio, keep } = parameters;
  if (keep === 'above_mean') {
    if (given === undefined && ratio === undefined) return parameters;
    throw parameterError(
      'keep',
      'above_mean takes the place of top_k and keep_ratio.',
      'Set only one of the three.',
    );
  }
  if (given !== undefined && ratio !== undefined) {
    throw parameterError(
      'keep_ratio',
      'It is another way to give top_k.',
      'Set only one of the two.',
    );
  }
  if (given !== undefined && given > experts) {
    throw parameterError(
      'top_k',
      `${given} is more than the ${plural(experts, 'expert')}.`,
      `Give at most ${experts}.`,
    );
  }
  // The small term keeps 0.29 * 100 from falling short of 29.
  const share = (fraction: number): number => Math.floor(fraction * experts + 1e-9);
  const derived =
    ratio === undefined ? Math.min(experts, Math.max(2, share(0.6))) : Math.max(1, share(ratio));
  return { ...parameters, top_k: given ?? derived };
}

/** Elects a sign, keeps the largest agreeing changes and takes their weighted median, in one kernel. */
function combine(
  { experts, importances, out, length }: MergeChunk,
  { top_k: topK = 0 }: MedianParameters,
): void {
  const [rows, stride, expertCount] = experts.span;
  kernels.electedMedian(
    out,
    rows,
    importances.first,
    stride,
    expertCount,
    topK,
    allocate(expertCount * 32),
    length,
  );
}

export const fisherMedian = defineMerge<MedianParameters>({
  id: 'fisher_median',
  title: 'Fisher median',
  purpose:
    'Elects a sign per weight, then takes the median of the largest changes, weighted by Fisher values.',
  citation:
    '"Task-Aware Model Merging via Fisher-Weighted Median" (DRIFT-MEDIAN), submitted to ICLR 2026',
  needs: { base: true, fisher: true },
  withoutFisher: 'median',
  fisherAt: 'sign_aligned',
  space: 'changes',
  winner: 'nearest',
  parameters: PARAMETERS,
  settle(parameters, experts, notes) {
    const settled = settleTopK(parameters, experts);
    if (settled.top_k === 1)
      notes.push(
        'With top_k = 1 the largest agreeing change wins, so the Fisher values play no part.',
      );
    return settled;
  },
  combine,
});

export const plainMedian = defineMerge<MedianParameters>({
  id: 'median',
  title: 'Plain median',
  purpose:
    'Elects a sign per weight, then takes the median of the largest changes, all weighted equally.',
  needs: { base: true, fisher: false },
  space: 'changes',
  winner: 'nearest',
  parameters: PARAMETERS,
  settle: settleTopK,
  combine,
});
