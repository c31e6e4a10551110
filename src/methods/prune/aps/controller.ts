// The policy that draws widths: one softmax for each dimension, trained by policy gradient.
import { sum } from '../../../compute/numbers';
import type { Update } from '../../../train/optimisers';
import type { Ledger } from '../../training/ledger';
import type { ApsParameters } from './index';
import type { Choice } from './space';

const BASELINE_MEMORY = 0.95;

/** `load` is the cost divided by the budget. */
export function rewardOf(
  accuracy: number,
  load: number,
  { alpha, beta }: Pick<ApsParameters, 'alpha' | 'beta'>,
): number {
  return accuracy * load ** (load <= 1 ? alpha : beta);
}

function softmax(logits: Float32Array): number[] {
  const largest = Math.max(...logits);
  const shares = Array.from(logits, (logit) => Math.exp(logit - largest));
  const whole = sum(shares);
  return shares.map((share) => share / whole);
}

/** Of advantage * log p(chosen) + weight * entropy, with respect to the logits. */
export function policyGradient(
  logits: Float32Array,
  chosen: number,
  advantage: number,
  weight: number,
): Float32Array {
  const shares = softmax(logits);
  const surprises = shares.map((share) => share && -share * Math.log(share));
  const entropy = sum(surprises);
  return logits.map(
    (_, at) =>
      advantage * (Number(at === chosen) - shares[at]) +
      weight * (surprises[at] - shares[at] * entropy),
  );
}

/** It draws evenly until it has learned. */
export class Controller {
  private readonly logits: Float32Array[];
  private readonly updates: Update[];
  /** The moving average of the rewards, and whether there has been one. */
  private readonly baseline: Float32Array;

  constructor(
    counts: number[],
    private readonly parameters: Pick<ApsParameters, 'controller_rate' | 'entropy'>,
    ledger: Ledger,
  ) {
    this.logits = counts.map((count, at) => ledger.array(`logits:${at}`, count));
    this.updates = counts.map((count, at) => ledger.adam(`controller:${at}`)(count));
    this.baseline = ledger.array('baseline', 2);
  }

  probabilities(): number[][] {
    return this.logits.map(softmax);
  }

  draw(random: () => number): Choice {
    return this.probabilities().map((shares) => {
      let left = random();
      return Math.max(
        0,
        shares.findIndex((share) => (left -= share) < 0),
      );
    });
  }

  learn(choice: Choice, reward: number): void {
    const { controller_rate: rate, entropy } = this.parameters;
    const expected = this.baseline[1] ? this.baseline[0] : reward;
    this.logits.forEach((logits, at) => {
      const ascent = policyGradient(logits, choice[at], reward - expected, entropy);
      this.updates[at](
        logits,
        ascent.map((slope) => -slope),
        rate,
      );
    });
    this.baseline.set([BASELINE_MEMORY * expected + (1 - BASELINE_MEMORY) * reward, 1]);
  }
}
