// The student's gradient: for the new images, for the old, and for the old after a trial step on the new.
import { dot, sum } from '../../../compute/numbers';
import type { Weights } from '../../../graph/types';
import type { Gradient } from '../dataFree/learner';
import type { Mode } from './index';

type Loss = (weights: Weights) => Promise<Gradient>;

/** Those that `direction` lacks stay as they are. */
export function moved(weights: Weights, by: number, direction: Weights): Weights {
  const result = new Map(weights);
  for (const [name, values] of weights) {
    const along = direction.get(name);
    if (!along) continue;
    const own = new Float32Array(values.length);
    for (let at = 0; at < own.length; at++) own[at] = values[at] + by * along[at];
    result.set(name, own);
  }
  return result;
}

/** Over these tensors together. It is 0 where either has no length. */
export function cosineOf(left: Weights, right: Weights, names = [...left.keys()]): number {
  const none = new Float32Array();
  const product = (a: Weights, b: Weights): number =>
    sum(names.map((name) => dot(a.get(name) ?? none, b.get(name) ?? none)));
  return product(left, right) / (Math.sqrt(product(left, left) * product(right, right)) || 1);
}

const NUDGE = 0.01;

/** The Hessian of a smooth loss times a vector, from the gradients a little way along it on either side. */
export async function hessianTimes(
  loss: Loss,
  weights: Weights,
  vector: Weights,
): Promise<Weights> {
  const length = Math.sqrt(sum([...vector.values()].map((values) => dot(values, values))));
  if (length === 0) return vector;
  const ahead = await loss(moved(weights, NUDGE / length, vector));
  const behind = await loss(moved(weights, -NUDGE / length, vector));
  const gaps = moved(ahead.gradients, -1, behind.gradients);
  return new Map(
    [...gaps].map(([name, gap]) => [name, gap.map((x) => (x * length) / (2 * NUDGE))]),
  );
}

export interface Tasks {
  /** On the new images, at the weights as they stand. */
  acquired: Gradient;
  /** The same loss elsewhere, but on the sides of the kinks that it was on there. */
  acquiring: Loss;
  /** On the remembered images. */
  retaining: Loss;
}

/** Its loss is the whole objective. */
export interface Outlook extends Gradient {
  retained: Gradient;
  /** The loss on the remembered images after the trial step. */
  afterTrial?: number;
}

/** Eq. 8: g_acq + g_ret + v - alpha * H_acq v, as far as the mode goes. */
export async function lookAhead(
  { acquired, acquiring, retaining }: Tasks,
  weights: Weights,
  mode: Mode,
  alpha: number,
): Promise<Outlook> {
  const retained = await retaining(weights);
  const replay = {
    retained,
    loss: acquired.loss + retained.loss,
    gradients: moved(acquired.gradients, 1, retained.gradients),
  };
  if (mode === 'replay') return replay;
  const trial = await retaining(moved(weights, -alpha, acquired.gradients));
  const firstOrder = {
    retained,
    afterTrial: trial.loss,
    loss: replay.loss + trial.loss,
    gradients: moved(replay.gradients, 1, trial.gradients),
  };
  if (mode === 'first-order') return firstOrder;
  const curvature = await hessianTimes(acquiring, weights, trial.gradients);
  return { ...firstOrder, gradients: moved(firstOrder.gradients, -alpha, curvature) };
}
