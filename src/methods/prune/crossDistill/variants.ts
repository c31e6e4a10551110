// The losses to choose from. Each is ‖act(W_T A) − act(W_S B)‖² for some mixing of the two networks' inputs.
import { floatTensor } from '../../../graph/builder';
import { segmentsOf } from '../../../graph/cutting';
import type { Graph, HostTensor } from '../../../graph/types';
import { parameterError } from '../../parameters';
import type { CrossDistillParameters } from './index';

/** A = alpha H_T + (1 − alpha) H_S, and B = (1 − beta) H_T + beta H_S. */
export interface Mixing {
  alpha: number;
  beta: number;
  /** Its share of the loss. */
  share: number;
}

export interface Variant {
  id: Exclude<CrossDistillParameters['variant'], 'best'>;
  label: string;
  /** None where nothing is refitted. */
  mixings: Mixing[];
}

export const MAGNITUDE: Variant = { id: 'magnitude', label: 'Magnitude only', mixings: [] };

/** The estimation error L_e: each network reads its own activations. */
export const REFIT: Variant = {
  id: 'refit',
  label: 'Plain refitting',
  mixings: [{ alpha: 1, beta: 1, share: 1 }],
};

/** mu of the correction loss, on the original's activations, and the rest of the imitation loss. */
export function crossed(mu: number): Variant {
  const mixings = [
    { alpha: 1, beta: 0, share: mu },
    { alpha: 0, beta: 1, share: 1 - mu },
  ];
  return { id: 'cd', label: 'CD', mixings: mixings.filter(({ share }) => share > 0) };
}

export function softlyCrossed(alpha: number, beta: number): Variant {
  return { id: 'scd', label: `SCD (${alpha}, ${beta})`, mixings: [{ alpha, beta, share: 1 }] };
}

export const SWEPT = { alphas: [0.7, 0.9, 1], betas: [0.3, 0.5, 1] };

/** At a sum of 1 both layers read the same, and below it each reads more of the other's than the other does. */
const isProper = (alpha: number, beta: number): boolean => alpha + beta > 1 + 1e-9;

export function variantsOf(graph: Graph, parameters: CrossDistillParameters): Variant[] {
  const isResidual = segmentsOf(graph).some(({ branches, multiplies }) => branches && multiplies);
  const {
    variant,
    sweep,
    alpha,
    beta = isResidual ? 0.5 : 0.3,
    mu = isResidual ? 0.9 : 0.6,
  } = parameters;
  const isWanted = (id: Variant['id']): boolean => variant === 'best' || variant === id;
  if (sweep && !isWanted('scd'))
    throw parameterError(
      'sweep',
      `The variant ${variant} has no alpha or beta.`,
      'Set variant=scd or best.',
    );
  if (isWanted('scd') && !sweep && !isProper(alpha, beta))
    throw parameterError(
      'alpha',
      `It is ${alpha} and beta is ${beta}, and their sum has to be above 1.`,
      'Raise either.',
    );
  const soft = sweep
    ? SWEPT.alphas.flatMap((a) =>
        SWEPT.betas.flatMap((b) => (isProper(a, b) ? softlyCrossed(a, b) : [])),
      )
    : [softlyCrossed(alpha, beta)];
  return [MAGNITUDE, REFIT, crossed(mu), ...soft].filter(({ id }) => isWanted(id));
}

/** What a layer reads in the original, and in the network that is pruned up to it. */
export type Inputs = Record<'teacher' | 'student', HostTensor>;

export function blend(
  { teacher, student }: Inputs,
  ofTeacher: number,
  ofStudent: number,
): HostTensor {
  const [theirs, ours] = [teacher.data, student.data] as Float32Array[];
  const values = new Float32Array(theirs.length);
  for (let at = 0; at < values.length; at++)
    values[at] = ofTeacher * theirs[at] + ofStudent * ours[at];
  return floatTensor(values, teacher.shape);
}
