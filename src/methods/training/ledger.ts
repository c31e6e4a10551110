// Training in a few legs, so that an interrupted run loses at most one.
import { randomFrom, seedFor } from '../../compute/random';
import { split, whole, type Span } from '../../compute/spans';
import type { Weights } from '../../graph/types';
import { adam, adamStateSize } from '../../train/adam';
import type { LossMeter } from '../../train/meter';
import { sgd, type Optimiser } from '../../train/optimisers';
import { entriesOf, type Stage } from '../learning';

export const LEGS = 4;

/** All the numbers that one leg hands to the next. They are changed in place. */
export class Ledger {
  readonly arrays: Weights = new Map();

  /** Zeros at first. */
  array(name: string, length: number): Float32Array {
    const values = this.arrays.get(name) ?? new Float32Array(length);
    this.arrays.set(name, values);
    return values;
  }

  /** Copies of these weights, which it keeps from now on. */
  adopt(prefix: string, weights: Weights): Weights {
    const copies: Weights = new Map([...weights].map(([name, values]) => [name, values.slice()]));
    for (const [name, values] of copies) this.arrays.set(`${prefix}:${name}`, values);
    return copies;
  }

  /** For one tensor, which `name` tells from the others. */
  sgd(name: string, settings: Parameters<typeof sgd>[0]): Optimiser {
    return (count) => sgd(settings, this.array(`velocity:${name}`, count))(count);
  }

  adam(name: string, settings?: Parameters<typeof adam>[0]): Optimiser {
    return (count) => adam(settings, this.array(`moments:${name}`, adamStateSize(count)))(count);
  }
}

export interface Route {
  /** Tells its stages from those of another in the same job. */
  name: string;
  steps: number;
  legs?: number;
  seed: number;
  /** Of one step, for the meter. */
  work: number;
}

/**
 * Returns what each leg found, which has to be plain JSON. A leg that an earlier run finished is
 * not run: the ledger gets the numbers that it ended with.
 */
export async function inLegs<Facts>(
  { name, steps, legs = LEGS, seed, work }: Route,
  ledger: Ledger,
  stage: Stage,
  meter: LossMeter,
  travel: (span: Span, random: () => number, leg: number) => Promise<Facts>,
): Promise<Facts[]> {
  const found: Facts[] = [];
  for (const [leg, span] of [...split(whole(steps), Math.ceil(steps / legs))].entries()) {
    let isResumed = false;
    const part = await stage(
      `${name}-${leg}`,
      async () => ({
        facts: { found: await travel(span, randomFrom(seedFor(seed, 'leg', leg)), leg) },
        entries: entriesOf(ledger.arrays),
      }),
      () => {
        isResumed = true;
        meter.skip(span.count * work);
      },
    );
    for (const [key, { count }] of isResumed ? part.tensors : [])
      ledger.array(key, count).set(part.floats(key));
    found.push(part.facts.found);
  }
  return found;
}
