// What changes from step to step: the sparsity, the mask, the rate and the exchange.
import type { Timing } from './parameters';

type Ramp = Pick<Timing, 'steps' | 'ramp'>;

function rampEnd({ steps, ramp }: Ramp): number {
  return Math.max(1, Math.floor(ramp * steps));
}

/** The share of the final sparsity that is reached (equation 5.1). */
export function progressAt(step: number, timing: Ramp): number {
  return 1 - Math.max(0, 1 - step / rampEnd(timing)) ** 3;
}

/** The ramp's end is among them, or a long period could leave the sparsity short. */
export function choosesAt(step: number, timing: Timing): boolean {
  return step > 0 && (step % timing.period === 0 || step === rampEnd(timing));
}

export function rateAt(step: number, timing: Timing): number {
  const end = rampEnd(timing);
  const drops = Number(step >= end) + Number(timing.early_drop && 3 * step >= 2 * end);
  return timing.learning_rate / 10 ** drops;
}

export function exchangeAt(step: number, { steps, warmup, exchange }: Timing): number {
  return step < warmup * steps ? 0 : exchange;
}
