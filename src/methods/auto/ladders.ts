// What "auto" tries, the cheapest first. The order and the settings follow docs/results.md.
import type { ParameterValues } from '../../protocol/methods';
import type { AutoKind } from './index';

/** One method with its settings, to be tried at ever smaller sizes. */
export interface Ladder {
  method: string;
  settings?: ParameterValues;
  /** It is tried only if that one came within `NEAR` points of the best at the same size. */
  follows?: Ladder;
  /** Parameters of the search that it has no use for. */
  ignores?: string[];
  /** With more bits it gains nothing over plain rounding. */
  mostBits?: number;
  /** It finds the size that is asked for by itself. */
  fitsSize?: boolean;
}

export const NEAR = 2;

export interface Repertoire {
  /** From the largest model to the smallest. */
  rungs: ParameterValues[];
  ladders: Ladder[];
  /** What is taken without data: the first that applies, and fits the time and the size. */
  unmeasured: Ladder[];
  /** The rung that is taken then, unless a size is asked for. */
  usualRung: number;
  /** Its methods only try to match the original, so one that does ends the search. */
  endsAtParity: boolean;
}

/** Training for a model so large that the usual amount would not fit in minutes. */
const BRIEF = { steps: 40, batch_size: 16, samples: 800 };

function merges(): Repertoire {
  const [arithmetic, ties] = [{ method: 'task_arithmetic' }, { method: 'ties' }];
  const plain = (...methods: string[]): Ladder[] => methods.map((method) => ({ method }));
  const after = (follows: Ladder, ...methods: string[]): Ladder[] =>
    methods.map((method) => ({ method, follows }));
  return {
    rungs: [{}],
    ladders: [
      ...plain('linear'),
      arithmetic,
      ...plain('tsv'),
      ties,
      ...plain('react', 'regmean', 'prodistill'),
      { method: 'prodistill', settings: { samples: 256 } },
      ...plain('multislerp', 'fisher'),
      ...after(ties, 'ace', 'fisher_median', 'della', 'breadcrumbs_ties'),
      ...after(arithmetic, 'dare_linear', 'tak_retrofit', 'fda'),
    ],
    unmeasured: [
      { method: 'tsv', settings: { lambda: 1.25 } },
      { method: 'ties', settings: { density: 0.5, lambda: 0.75 } },
      ...plain('linear'),
    ],
    usualRung: 0,
    endsAtParity: true,
  };
}

function quantizations({ size_mb: megabytes }: ParameterValues): Repertoire {
  const [asymmetric, clipped] = [{ symmetric: false }, { symmetric: false, clip: 'mse' }];
  const gptq = { method: 'gptq', settings: asymmetric };
  return {
    rungs: [
      ...[8, 6, 5, 4].map((bits) => ({ bits })),
      ...[4, 3, 2].map((bits) => ({ bits, embedding_bits: 4 })),
    ],
    ladders: [
      { method: 'rtn' },
      { method: 'rtn', settings: clipped },
      { method: 'rtn', settings: { ...clipped, bias_correction: true } },
      gptq,
      { method: 'gptq', settings: { ...asymmetric, granularity: 'group', group_size: 64 } },
      ...(megabytes === undefined ? [] : [{ method: 'rtn', settings: clipped, fitsSize: true }]),
      ...['genie', 'mrem', 'psgd'].map((method) => ({ method, mostBits: 4 })),
      { method: 'tws', mostBits: 2 },
    ],
    unmeasured: [
      { method: 'genie', mostBits: 4 },
      { method: 'rtn', settings: asymmetric },
      { method: 'rtn' },
    ],
    usualRung: 0,
    endsAtParity: true,
  };
}

function prunings({ pattern, sparsity }: ParameterValues): Repertoire {
  const scope: ParameterValues = pattern === 'unstructured' ? { scope: 'global' } : {};
  const recovered = { method: 'magnitude', settings: { ...scope, recovery_steps: 1000 } };
  const briefly = {
    recovery_steps: BRIEF.steps,
    batch_size: BRIEF.batch_size,
    recovery_samples: BRIEF.samples,
  };
  const isBudgeted = pattern === 'channels' && sparsity === undefined;
  return {
    rungs: isBudgeted
      ? [0.8, 0.65, 0.5, 0.35, 0.25].map((compute) => ({ compute }))
      : [0.5, 0.7, 0.8, 0.9, 0.95].map((share) => ({ sparsity: share })),
    ladders: [
      { method: 'magnitude' },
      { method: 'magnitude', settings: scope },
      { method: 'magnitude', settings: { ...scope, ...briefly } },
      { method: 'cross_distill' },
      recovered,
      { method: 'dcil' },
      ...(isBudgeted ? [{ method: 'aps', ignores: ['pattern'] }] : []),
      { method: 'magnitude', settings: { ...scope, recovery_steps: 4000 }, follows: recovered },
    ],
    unmeasured: [{ method: 'magnitude' }],
    usualRung: 0,
    endsAtParity: false,
  };
}

function distillations(): Repertoire {
  const kd = { method: 'kd' };
  return {
    rungs: [0.75, 0.5, 0.35, 0.25].map((width) => ({ width })),
    ladders: [
      { method: 'kd', settings: BRIEF },
      kd,
      { method: 'factor_transfer' },
      { method: 'kd', settings: { steps: 4000 }, follows: kd },
    ],
    // The second is for a budget that is too short for the first.
    unmeasured: [{ method: 'mad' }, { method: 'retain_acquire', settings: { epochs: 40 } }],
    usualRung: 1,
    endsAtParity: false,
  };
}

const REPERTOIRES = {
  merge: merges,
  quantize: quantizations,
  prune: prunings,
  distill: distillations,
};

export function repertoireOf(kind: AutoKind, parameters: ParameterValues): Repertoire {
  return REPERTOIRES[kind](parameters);
}
