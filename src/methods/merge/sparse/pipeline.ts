// The task-vector pipeline: sparsify each change, rescale it, weigh it, elect a sign and add up.
import { kernels, type Pointer } from '../../../compute/kernels';
import { CHUNK, padded, vectorOf, withScratch } from '../../../compute/memory';
import { addInto, sum } from '../../../compute/numbers';
import { split, whole, type Span } from '../../../compute/spans';
import { sparseKernels } from '../../../compute/sparseKernels';
import { InputError } from '../../../protocol/errors';
import type { MethodInfo, ParameterSpec } from '../../../protocol/methods';
import {
  defineMerge,
  LAMBDA,
  normalizeParameter,
  WEIGHT,
  type ChangeReader,
  type MergeMethod,
  type TensorFacts,
  type TensorPass,
} from '../define';
import { applyWeights, cancelsOut, weightedSum } from '../weighting';

/** A chunk of one expert's change. */
export interface Change extends Span {
  values: Pointer;
  expert: number;
  tensor: TensorFacts;
  readChangeInto: ChangeReader;
}

/** Chooses what to keep of a change. `Plan` is plain data, one for each expert. */
export interface Sparsifier<Own, Plan> {
  /** `density` among them. */
  parameters: ParameterSpec[];

  check?(parameters: Own): void;
  plan(tensor: TensorPass, parameters: Own): Plan[];
  /** Zeroes what is dropped and multiplies the rest by `factor`. Only for a density inside (0, 1). */
  drop(change: Change, plan: Plan, factor: number): void;
  /** A quicker way to the sums of magnitudes before and after `drop`, for one of a tensor's whole chunks. */
  measure?(change: Change, plan: Plan): number[];
}

export interface Densities {
  density: number[];
}

interface Declaration<Own, Plan> extends Pick<MethodInfo, 'id' | 'title' | 'purpose' | 'citation'> {
  sparsifier?: Sparsifier<Own, Plan>;
  /** Whether only the changes with the sign of their total are added. */
  elect: boolean;
  defaults: { normalize: boolean; rescale?: boolean };
  /** Those that tuning tries, if not the usual ones. */
  lambdas?: number[];
}

interface Shared extends Densities {
  weight: number[];
  normalize: boolean;
  rescale: boolean;
}

interface Prepared<Plan> {
  plans: Plan[];
  /** Per expert, what `rescale` multiplies by. */
  gains: number[];
}

/** A change whose magnitudes add up to less is not rescaled. */
const LEAST_NORM = 1e-7;

function rescaleParameter(byDefault: boolean): ParameterSpec {
  return {
    name: 'rescale',
    help: "Scale what is kept of a tensor's change up to the sum of magnitudes that all of it had.",
    type: 'boolean',
    default: byDefault,
  };
}

function isPartial(density: number): boolean {
  return density > 0 && density < 1;
}

function measureGains<Own, Plan>(
  tensor: TensorPass,
  sparsifier: Sparsifier<Own, Plan>,
  plans: Plan[],
  density: number[],
): number[] {
  const { readChangeInto } = tensor;
  const measure = (change: Change, plan: Plan): number[] => {
    if (sparsifier.measure) return sparsifier.measure(change, plan);
    const before = sparseKernels.sumMagnitudes(change.values, padded(change.count));
    sparsifier.drop(change, plan, 1);
    return [before, sparseKernels.sumMagnitudes(change.values, padded(change.count))];
  };
  const norms = density.map(() => [0, 0]);
  for (const chunk of split(whole(tensor.count), CHUNK)) {
    const { start, count } = chunk;
    norms.forEach((totals, expert) => {
      if (!isPartial(density[expert])) return;
      const values = tensor.loadChange(expert, chunk);
      const change = { start, count, values, expert, tensor, readChangeInto };
      addInto(
        totals,
        withScratch(() => measure(change, plans[expert])),
      );
    });
  }
  const gains = norms.map(([before, after]) => (after < LEAST_NORM ? 1 : before / after));
  if (gains.every((gain) => Number.isFinite(Math.fround(gain)))) return gains;
  throw new InputError(
    `Tensor "${tensor.name}"`,
    'Its changes are too large to rescale in F32.',
    'Set rescale=false, or use an earlier checkpoint.',
  );
}

export function defineTaskVectorMerge<Own extends Densities, Plan>({
  sparsifier,
  elect,
  defaults,
  lambdas,
  ...info
}: Declaration<Own, Plan>): MergeMethod {
  const divisorHelp = elect ? 'the weights of the experts that agree' : 'the sum of the weights';
  return defineMerge<Own & Shared, Prepared<Plan>>({
    ...info,
    needs: { base: true, fisher: false },
    space: 'changes',
    winner: 'largest',
    parameters: [
      ...(sparsifier?.parameters ?? []),
      lambdas ? { ...LAMBDA, tuning: { values: lambdas } } : LAMBDA,
      WEIGHT,
      normalizeParameter(defaults.normalize, `Divide by ${divisorHelp}.`),
      ...(sparsifier ? [rescaleParameter(defaults.rescale ?? false)] : []),
    ],
    inert: sparsifier ? ['int8_mask'] : ['int8_mask', 'density', 'rescale'],

    settle(parameters) {
      sparsifier?.check?.(parameters);
      return parameters;
    },

    prepare:
      sparsifier &&
      ((tensor, parameters) => {
        const { density, rescale } = parameters;
        const plans = sparsifier.plan(tensor, parameters);
        const gains = rescale
          ? measureGains(tensor, sparsifier, plans, density)
          : density.map(() => 1);
        return { plans, gains };
      }),

    combine(chunk, { density, weight, normalize }, prepared) {
      const { start, count, tensor, experts, readChangeInto, out, length } = chunk;
      if (!sparsifier) applyWeights(chunk, weight);
      else
        experts.pointers.forEach((values, expert) => {
          const factor = density[expert] > 0 ? weight[expert] * prepared.gains[expert] : 0;
          const change = { start, count, values, expert, tensor, readChangeInto };
          if (isPartial(density[expert]))
            withScratch(() => sparsifier.drop(change, prepared.plans[expert], factor));
          else if (factor !== 1) kernels.scale(values, values, factor, length);
        });

      if (elect)
        return kernels.sumElected(out, ...experts.span, vectorOf(weight), normalize, length);
      const divisor = normalize && !cancelsOut(weight) ? sum(weight) : 1;
      weightedSum(
        chunk,
        weight.map(() => 1 / divisor),
      );
    },
  });
}
