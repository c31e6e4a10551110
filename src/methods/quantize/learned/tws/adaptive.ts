// Which layers get a second bit, within a size budget.
import { groupBy } from '../../../../analysis/modules';
import { elementCount } from '../../../../compute/dtypes';
import type { Value } from '../../../../graph/types';
import { weightCount } from '../../../training/profile';
import type { PlannedLayer } from '../../model/types';

/** Costs are rounded up to a share of the budget where they have no common divisor that large. */
const MOST_CELLS = 100_000;

const divisorOf = (a: number, b: number): number => (b === 0 ? a : divisorOf(b, a % b));

/** The items with the largest total value whose whole costs fit the budget. Of equal choices, the fuller. */
export function knapsack(values: number[], costs: number[], budget: number): boolean[] {
  const unit = Math.max(costs.reduce(divisorOf), Math.ceil(budget / MOST_CELLS));
  const sizes = costs.map((cost) => Math.ceil(cost / unit));
  let room = Math.floor(budget / unit);
  const best = new Float64Array(room + 1);
  const taken = sizes.map((size, item) => {
    const takes = new Uint8Array(room + 1);
    for (let cell = room; cell >= size; cell--) {
      if (best[cell - size] + values[item] < best[cell]) continue;
      best[cell] = best[cell - size] + values[item];
      takes[cell] = 1;
    }
    return takes;
  });
  const chosen = values.map(() => false);
  for (let item = values.length - 1; item >= 0; item--) {
    chosen[item] = taken[item][room] === 1;
    if (chosen[item]) room -= sizes[item];
  }
  return chosen;
}

/** Layers of one kind have one name apart from its numbers, and those of one block share it up to the last. */
export function groupingsOf(layers: PlannedLayer[]): PlannedLayer[][] {
  return [/\d+/g, /(?<=\d)\.\D.*$/].flatMap((varying) => [
    ...groupBy(layers, ({ module }) => module.replace(varying, '')).values(),
  ]);
}

/** Each layer's value: its kind's gain per weight plus its block's. `lossWith` has these layers in float. */
export async function gainsOf(
  layers: PlannedLayer[],
  lossWith: (inFloat: PlannedLayer[]) => Promise<number>,
): Promise<number[]> {
  const allBinary = await lossWith([]);
  const gains = new Map<Value, number>();
  for (const group of groupingsOf(layers)) {
    const gain = Math.max(0, allBinary - (await lossWith(group))) / weightCount(group);
    for (const { name } of group) gains.set(name, (gains.get(name) ?? 0) + gain);
  }
  return layers.map(({ name }) => gains.get(name) ?? 0);
}

export function chooseSplit(
  layers: PlannedLayer[],
  gains: number[],
  meanBits: number,
  byTotal: boolean,
): boolean[] {
  const costs = layers.map(({ shape }) => elementCount(shape));
  const values = gains.map((gain, at) => (byTotal ? gain * costs[at] : gain));
  return knapsack(values, costs, (meanBits - 1) * weightCount(layers));
}
