// The loop that every method which trains goes through.
import type { Context } from '../compute/context';
import { sum } from '../compute/numbers';
import { pause } from '../compute/pause';
import { InputError } from '../protocol/errors';
import type { Optimiser, Update } from './optimisers';
import { rateAt, type Schedule } from './schedules';

export interface Pace {
  /** The model's, for messages. */
  path: string;
  steps: number;
  optimiser: Optimiser;
  schedule: Schedule;
  /** Gradients are scaled down together where their joint norm is larger than this. */
  largestNorm?: number;
  /** For a loss that cannot run away, such as cross-entropy: how far it may end above twice its first value. */
  slack?: number;
  /** For a loss that may start near 0: a poor one, to tell a runaway by. */
  yardstick?: number;
}

export interface Descent extends Pace {
  /** They are changed in place. */
  parameters: Float32Array[];
  /** For a parameter that does not follow the common schedule, or the common optimiser. */
  rateOf?(parameter: number, step: number): number | undefined;
  optimiserOf?(parameter: number): Optimiser | undefined;
  /** The loss at the parameters as they stand, and a gradient for each. */
  slope(step: number): Promise<{ loss: number; gradients: Float32Array[] }>;
}

export class DivergedError extends InputError {
  constructor(path: string, problem: string) {
    super(path, problem, 'Lower the learning rate, and check the model and the data for NaN.');
  }
}

/** A loss that stays this many times above the first, for this many steps, will not come back. */
const RUNAWAY = { factor: 1e4, steps: 20 };

export function checkPace({
  steps,
  schedule: { rate, warmup = 0 },
  largestNorm = Infinity,
}: Pace): void {
  const demand = (holds: boolean, name: string, value: number, wanted: string): void => {
    if (!holds) throw new InputError(name, `It is ${value}.`, `Give ${wanted}.`);
  };
  demand(Number.isInteger(steps) && steps > 0, 'steps', steps, 'a whole number above 0');
  demand(Number.isFinite(rate) && rate > 0, 'learning rate', rate, 'a number above 0');
  demand(
    warmup >= 0 && warmup < steps,
    'warm-up',
    warmup,
    `a number of steps from 0 to ${steps - 1}`,
  );
  demand(largestNorm > 0, 'largest gradient norm', largestNorm, 'a number above 0');
}

function jointNorm(gradients: Float32Array[]): number {
  let total = 0;
  for (const values of gradients) {
    for (let index = 0; index < values.length; index++) total += values[index] * values[index];
  }
  return Math.sqrt(total);
}

function scaleAll(gradients: Float32Array[], factor: number): void {
  for (const values of gradients) {
    for (let index = 0; index < values.length; index++) values[index] *= factor;
  }
}

function hasRunAway(losses: number[], usual = losses[0]): boolean {
  return (
    usual > 0 &&
    losses.length > RUNAWAY.steps &&
    losses.slice(-RUNAWAY.steps).every((loss) => loss > RUNAWAY.factor * usual)
  );
}

function endsWorse(losses: number[], slack = Infinity): boolean {
  const last = losses.slice(-Math.ceil(losses.length / 5));
  return sum(last) / last.length > 2 * losses[0] + slack;
}

/** A descent that is taken a step at a time. */
export class Descender {
  /** Each step's loss, before its update. */
  readonly losses: number[] = [];
  private readonly updates: Update[];

  constructor(private readonly descent: Descent) {
    checkPace(descent);
    this.updates = descent.parameters.map(({ length }, at) =>
      (descent.optimiserOf?.(at) ?? descent.optimiser)(length),
    );
  }

  async step(): Promise<void> {
    const { descent, losses } = this;
    const { path, parameters, steps, largestNorm = Infinity } = descent;
    const step = losses.length;
    const { loss, gradients } = await descent.slope(step);
    const norm = jointNorm(gradients);
    if (!Number.isFinite(loss + norm))
      throw new DivergedError(path, `The loss or its gradient is not finite at step ${step + 1}.`);
    losses.push(loss);
    if (hasRunAway(losses, descent.yardstick))
      throw new DivergedError(
        path,
        `Training diverged: by step ${step + 1} the loss had run away.`,
      );
    if (norm > largestNorm) scaleAll(gradients, largestNorm / norm);
    const rate = rateAt(descent.schedule, step, steps);
    this.updates.forEach((update, at) =>
      update(parameters[at], gradients[at], descent.rateOf?.(at, step) ?? rate),
    );
    if (losses.length < steps) return;
    if (!Number.isFinite(jointNorm(parameters)))
      throw new DivergedError(path, 'The last step of training left weights that are not finite.');
    if (endsWorse(losses, descent.slack))
      throw new DivergedError(path, 'Training diverged: the loss ended far above where it began.');
  }
}

/** Returns the loss curve: each step's loss, before its update. */
export async function descend(descent: Descent, context: Context): Promise<number[]> {
  const descender = new Descender(descent);
  while (descender.losses.length < descent.steps) {
    await pause(context);
    await descender.step();
  }
  return descender.losses;
}
