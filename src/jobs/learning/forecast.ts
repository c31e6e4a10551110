// What a job that learns will take, from the work that its method counts.
import { sum } from '../../compute/numbers';
import type { Cost } from '../../methods/learning';
import { formatDuration, plural } from '../../protocol/format';

/** Measured over whole jobs on two cores. */
const PER_SECOND = { multiplications: 45e9, updates: 70e6 };
const LEAST_SECONDS = 2;

export function secondsOf(...costs: Cost[]): number {
  const each = costs.map(
    ({ multiplications, updates = 0 }) =>
      multiplications / PER_SECOND.multiplications + updates / PER_SECOND.updates,
  );
  return LEAST_SECONDS + sum(each);
}

export function forecastOf(title: string, seconds: number, finishedStages: number): string {
  const whole = `${title} takes roughly ${formatDuration(seconds)} on two cores.`;
  return finishedStages > 0
    ? `${whole} It goes on from ${plural(finishedStages, 'stage')} that an earlier run finished, so less is left.`
    : whole;
}
