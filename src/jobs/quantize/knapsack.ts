// One option from each list, for the least damage within a budget.

export interface Option {
  bytes: number;
  damage: number;
}

/**
 * Starts from the smallest options and keeps buying the upgrade that removes the most damage per
 * byte and still fits. Each list is in the order of size. Returns the index chosen in each.
 */
export function chooseWithin(lists: Option[][], budget: number): number[] {
  const chosen = lists.map(() => 0);
  let left = lists.reduce((rest, [smallest]) => rest - smallest.bytes, budget);
  for (;;) {
    let best: { list: number; option: number; worth: number } | undefined;
    for (const [list, options] of lists.entries()) {
      const now = options[chosen[list]];
      for (let option = chosen[list] + 1; option < options.length; option++) {
        const cost = options[option].bytes - now.bytes;
        const worth = (now.damage - options[option].damage) / Math.max(cost, 1);
        if (cost <= left && worth >= 0 && (!best || worth > best.worth))
          best = { list, option, worth };
      }
    }
    if (!best) return chosen;
    left -= lists[best.list][best.option].bytes - lists[best.list][chosen[best.list]].bytes;
    chosen[best.list] = best.option;
  }
}
